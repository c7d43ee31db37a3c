"""The events that a loop reports to the program that runs it."""

from deadtime.errors import TuningError
from deadtime.identification.record import Record
from deadtime.loop.annunciator import Change
from deadtime.tuning.result import Tuning

UNASKED = ("fallback", "learnt", "undo")
"""The sources of the tunings that no person asked for."""


class Listener:
    """Called from inside a scan or a command, so it takes note and does not call the loop back.

    This base class ignores everything.
    """

    __slots__ = ()

    def now(self) -> float:
        """The time stamp for an alarm, in seconds."""
        return 0.0

    def annunciated(self, change: Change, code: str, text: str) -> None:
        """What an operator is shown of an alarm has changed."""

    def mode_changed(self, old: str, new: str) -> None:
        """The mode that users see has changed."""

    def alarm_raised(self, code: str, text: str) -> None:
        """An alarm that was not active has come."""

    def alarm_cleared(self, code: str) -> None:
        """An active alarm has gone."""

    def tuning_changed(self, tuning: Tuning, source: str) -> None:
        """`source` is "autotune", "controller", "rollback", "adaptation" or one of `UNASKED`."""

    def adapted(self, action: str, old: Tuning, new: Tuning) -> None:
        """Learning has changed the tuning by itself. `action` is "learnt" or "undo"."""

    def study_wanted(self) -> None:
        """`learner.job` waits to be run, and its result to be given to `learner.finish`."""

    def test_ended(self, record: Record, error: TuningError | None) -> None:
        """The relay has stopped."""

    def fit_wanted(self) -> None:
        """`autotune.job` waits to be run, and its result to be given to `autotune.finish_fit`."""

    def state_changed(self) -> None:
        """Something that must outlive a restart is different now."""
