"""The model that runs beside the process in a Smith predictor, and the PV's error from it.

All signals are deviations from the operating point, and `scan` is in seconds.
"""

from dataclasses import replace

from deadtime.control.delay import DelayLine, in_scans
from deadtime.control.model import Transfer
from deadtime.control.sampling import Filter

# With a very short dead time, a few missed readings should still not count as an outage.
_SHORTEST_OUTAGE_SCANS = 10.0


class SelfRegulating:
    """A model of up to second order, run with and without its dead time."""

    __slots__ = ("_delayed", "_output", "_undelayed", "pending")

    def __init__(self, model: Transfer, scan: float) -> None:
        self._undelayed = Filter(replace(model, delay=0.0), scan)
        self._delayed = Filter(model, scan)
        self._output = 0.0
        self.pending = 0.0
        """The change of output that is still inside the dead time."""

    def advance(self, mv: float) -> float:
        """The change of output over one scan with this MV."""
        output = self._delayed.step(mv)
        self.pending = self._undelayed.step(mv) - output
        change, self._output = output - self._output, output
        return change


class Integrating:
    """K exp(-Ls) / s. It keeps only its recent inputs, since its output has no bound."""

    __slots__ = ("_fraction", "_line", "_oldest", "_per_scan", "pending")

    def __init__(self, model: Transfer, scan: float) -> None:
        whole, self._fraction = in_scans(model.delay, scan)
        self._line = DelayLine(whole)
        self._per_scan = model.num[-1] * scan
        self._oldest = self.pending = 0.0

    def advance(self, mv: float) -> float:
        """The change of output over one scan with this MV."""
        oldest = self._line.push(mv)
        self.pending = self._per_scan * (self._line.total + self._fraction * oldest)
        arrived = oldest + self._fraction * (self._oldest - oldest)
        self._oldest = oldest
        return self._per_scan * arrived


class ModelError:
    """Gives the slope of the model error, which is the PV minus the model's output.

    On an integrating process, a load makes the error grow without bound while its slope stays
    bounded. Every block that follows is therefore fed the slope.
    """

    __slots__ = ("_integrating", "_longest_gap", "_scan", "_unread_scans", "lost", "model", "pv")

    def __init__(self, model: Transfer, scan: float) -> None:
        self._integrating = model.integrating
        self.model = (Integrating if model.integrating else SelfRegulating)(model, scan)
        self._scan = scan
        self._longest_gap = max(model.delay / scan, _SHORTEST_OUTAGE_SCANS)
        self._unread_scans = 0
        self.pv = 0.0
        """The last reading. While there is none, the model extrapolates it."""
        self.lost = False
        """Whether there has been no reading for more than a dead time."""

    def slope(self, pv: float, mv: float) -> float:
        """Advance one scan, and give the slope in PV units per second. `pv` may be NaN."""
        expected = self.pv + self.model.advance(mv)
        if pv != pv:
            self.pv = expected
            self._unread_scans += 1
            self.lost = self._unread_scans > self._longest_gap
            return 0.0
        self.pv = pv
        slope = (pv - expected) / self._scan
        if self._unread_scans:
            if self.lost and self._integrating:
                # The drift of a long outage arrives in one scan, and would look like a huge load.
                slope *= self._longest_gap / self._unread_scans
            self._unread_scans, self.lost = 0, False
        return slope


def load_filter(model: Transfer, scan: float) -> Filter:
    """A filter from the model error's slope to the load, in MV units, that would explain it.

    The load is the error over K, or its slope over K on an integrating process. It is only
    reported, and never fed back, so its lag is chosen for a smooth display.
    """
    gain = model.num[-1]
    if model.integrating:
        lag = max(model.delay / 2, 5 * scan)
        return Filter(Transfer((1 / gain,), (lag * lag, 2 * lag, 1.0)), scan)
    lags = model.den[-2] if len(model.den) > 1 else 0.0
    lag = max((model.delay + lags) / 10, 2 * scan)
    return Filter(Transfer((1 / gain,), (lag, 1.0, 0.0)), scan)
