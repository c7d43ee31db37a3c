"""Judges the model by how well it predicted the response to a set-point change."""

import math
from collections import deque

# A prediction is poor if its error is more than this share of the predicted movement. At the
# second, a single verdict is enough if the PV then runs away.
_POOR = 0.38
_VERY_POOR = 4 * _POOR
# The response is judged for this many half periods, if it is larger than this many noise bands.
_JUDGED_HALF_PERIODS, _LEAST_BANDS = 3, 3
# A prediction is right if the PV gets there within this fraction of the dead time, early or late.
_SLACK = 0.25


class PredictionCheck:
    """Compares each PV with what was predicted for it one dead time before.

    A load also makes a prediction wrong, through no fault of the model. So only the stretch after
    a set-point change is judged, and it takes two poor ones in a row.
    """

    __slots__ = (
        "_asked", "_dead_time", "_error", "_horizon", "_left", "_length", "_movement", "_net",
        "_poor_runs", "_seen", "_travelled", "_waiting", "relative_error", "runaway",
    )  # fmt: skip

    def __init__(self, dead_time: float, half_period: float) -> None:
        """Both are counted in samples."""
        self._dead_time = dead_time
        # Where lags delay the response more than the dead time does, they set the scale of errors.
        self._horizon = max(dead_time, 0.7 * half_period)
        self._length = _JUDGED_HALF_PERIODS * half_period
        self._waiting: deque[tuple[float, float, float]] = deque(maxlen=1000)
        self._seen: deque[tuple[float, float]] = deque(maxlen=1000)
        self._poor_runs = 0
        self.runaway = math.inf
        """After one very poor verdict, the control error (PV units) that confirms it at once."""
        self.relative_error = 0.0
        """The prediction's error over the predicted movement, for the last judged change."""
        self.reset()

    def reset(self) -> None:
        self._waiting.clear()
        self._seen.clear()
        self._left = self._travelled = self._error = self._movement = self._asked = self._net = 0.0

    @property
    def poor(self) -> bool:
        return self._poor_runs >= 2

    @property
    def judging(self) -> bool:
        """Whether a set-point change is recent enough for samples to be wanted."""
        return self._left > 0

    def begin(self, change: float) -> None:
        """Note a change of the set point, in PV units."""
        if self._left <= 0:
            self.reset()
            self._left = self._length
        self._asked += abs(change)
        self._net += change

    def add(self, pv: float, prediction: float, band: float, flow: float) -> bool:
        """Take a sample while `judging`; true when it completes a verdict."""
        self._travelled += flow
        self._left -= min(flow, 1.0)
        self._seen.append((self._travelled, pv))
        slack = _SLACK * self._dead_time + flow / 2
        while self._waiting and self._waiting[0][0] + slack <= self._travelled:
            due, predicted, was = self._waiting.popleft()
            while self._seen[0][0] < due - slack:
                self._seen.popleft()
            near = [seen for _, seen in self._seen]
            missed = predicted - min(max(predicted, min(near)), max(near))
            self._error += flow * _beyond(missed, band)
            self._movement += flow * _beyond(predicted - was, band)
        if flow > 0 and math.isfinite(prediction):
            self._waiting.append((self._travelled + self._dead_time, prediction, pv))
        if self._left > 0:
            return False
        # A wrong model adds movement of its own, which must not excuse its error.
        size = min(self._movement / max(self._dead_time, 1.0), self._asked)
        # A set point that went to and fro, as from a noisy outer loop, asked for nothing.
        if size < _LEAST_BANDS * band or abs(self._net) < self._asked / 2:
            return False
        self.relative_error = self._error / (size * self._horizon)
        self._poor_runs = self._poor_runs + 1 if self.relative_error > _POOR else 0
        self.runaway = 2 * self._asked if self.relative_error > _VERY_POOR else math.inf
        return True


def _beyond(value: float, band: float) -> float:
    return abs(value) if abs(value) > band else 0.0
