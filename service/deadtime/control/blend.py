"""Gain scheduling: several controllers run side by side, and two neighbours share the output."""

from collections.abc import Sequence

from deadtime.control.controller import Controller


class Blend:
    """A `Controller` whose MV is interpolated between those of two of its members.

    Every member is told the applied MV, so its states are always up to date. In a steady state all
    members ask for the same MV, so a change of the weights then causes no bump.
    """

    __slots__ = ("_lower", "_members", "_row", "_share", "_upper")

    def __init__(self, row: Sequence[Controller]) -> None:
        """`row` is in the order of the schedule. One controller may appear in it more than once."""
        self._row = row
        self._members = list({id(member): member for member in row}.values())
        self.weigh(0, 0.0)

    def __len__(self) -> int:
        return len(self._members)

    def weigh(self, index: int, share: float) -> None:
        """Give `row[index + 1]` the weight `share`, from 0 to 1, and `row[index]` the rest."""
        self._lower, self._upper, self._share = self._row[index], self._row[index + 1], share

    @property
    def disturbance(self) -> float:
        return self._mixed(self._lower.disturbance, self._upper.disturbance)

    @property
    def prediction(self) -> float:
        return self._mixed(self._lower.prediction, self._upper.prediction)

    def start(self, pv: float, mv: float) -> None:
        for member in self._members:
            member.start(pv, mv)

    def update(self, pv: float, applied: float, measured: float = 0.0, flow: float = 1.0) -> None:
        for member in self._members:
            member.update(pv, applied, measured, flow)

    def engage(self, mv: float) -> None:
        for member in self._members:
            member.engage(mv)

    def output(self, setpoint: float, low: float, high: float) -> float:
        lower = upper = 0.0
        # Members with no weight are also asked, so that they follow the set point.
        for member in self._members:
            mv = member.output(setpoint, low, high)
            if member is self._lower:
                lower = mv
            if member is self._upper:
                upper = mv
        return self._mixed(lower, upper)

    def _mixed(self, lower: float, upper: float) -> float:
        return lower + self._share * (upper - lower)
