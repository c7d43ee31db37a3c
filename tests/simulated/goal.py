"""An MV that a daemon owes the valve."""

from dataclasses import dataclass

from tests.simulated.reading import Reading


@dataclass
class Goal:
    """An MV that the valve is owed: the operator's, or the one from before a test."""

    low: float
    high: float
    since: float
    """When it was set, or when the MV last moved."""
    scans: int = 0
    idle_scans: int = 0
    voided: bool = False
    """The PLC has taken over, or somebody else has set the MV."""
    settled: bool = False
    """It has been reached, or an alarm has said that it will not be."""
    reached: bool = False
    """A reading has shown it."""
    known: Reading | None = None
    """A reading that the daemon had already taken in when the goal was set."""
    of_controller: bool = False
    """It is the controller's part of the MV under a closed test, which moves and is not seen."""

    def __post_init__(self):
        self.began = self.since

    def distance_from(self, mv):
        return max(self.low - mv, mv - self.high, 0.0)

    def is_at(self, mv, margin):
        return self.low - margin <= mv <= self.high + margin
