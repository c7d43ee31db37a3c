"""What a loop needs from a control law."""

from typing import Protocol


class Controller(Protocol):
    """A control law in engineering units. Each scan calls `update`, and then in auto `output`.

    It is updated in every mode, so its states are right when the loop goes to auto. The cost of a
    scan does not depend on the dead time, and no state grows under a constant load.
    """

    @property
    def disturbance(self) -> float:
        """The estimated load in MV units, signed as if added to the MV. Zero at `start`."""

    @property
    def prediction(self) -> float:
        """The PV expected one dead time from now."""

    def start(self, pv: float, mv: float) -> None:
        """Set the operating point: the process is steady at this PV and MV. Call it once, first."""

    def update(self, pv: float, applied: float, measured: float = 0.0, flow: float = 1.0) -> None:
        """Advance by one scan, during which the process received the MV `applied`.

        `pv` is the reading at the end of the scan. If it is NaN, the model runs on uncorrected.
        `measured` is the change of the measured disturbance since `start`. `flow` is a fraction (0
        or more) of the nominal flow. Every argument except `pv` must be finite.
        """

    def engage(self, mv: float) -> None:
        """Make a bumpless transfer from `mv`. Call it between `update` and `output`.

        The output continues from `mv` without a step if the set point is where the PV is heading.
        Any other set point is treated as a set-point change.
        """

    def output(self, setpoint: float, low: float, high: float) -> float:
        """The MV for the coming scan. `low` and `high` are this scan's range and rate limits."""
