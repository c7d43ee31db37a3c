"""What a loop needs from a control law."""

from typing import Protocol


class Controller(Protocol):
    """A control law in the user's units, called once a scan: `update`, then in auto `output`.

    It runs in every mode, so it is warm when it is engaged. A scan costs the same whatever the
    dead time, and no state grows under a constant load.
    """

    @property
    def disturbance(self) -> float:
        """The estimated load in MV units, signed as if added to the MV. Zero at `start`."""

    @property
    def prediction(self) -> float:
        """The PV expected one dead time from now."""

    def start(self, pv: float, mv: float) -> None:
        """Assume that the plant rests at this PV under this MV. Called once, before the rest."""

    def update(self, pv: float, applied: float, measured: float = 0.0, flow: float = 1.0) -> None:
        """One scan has passed, during which the plant was given `applied`.

        `pv` is the reading at its end; with NaN the model runs on uncorrected. `measured` is the
        change of the measured disturbance since `start`. `flow` is a fraction (0 or more) of the
        flow at which the model's dead time holds. All but `pv` are finite.
        """

    def engage(self, mv: float) -> None:
        """Take over from `mv`; called between `update` and `output`.

        The output goes on from `mv` without a step if the set point is where the PV is heading.
        Any other set point is then worked off as a set-point change.
        """

    def output(self, setpoint: float, low: float, high: float) -> float:
        """The MV for the coming scan. `low` and `high` are this scan's range and rate limits."""
