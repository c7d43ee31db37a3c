"""A model run beside the plant: what it still expects, and how the plant departs from it."""

from dataclasses import replace

from deadtime.control.delay import DelayLine, in_scans
from deadtime.control.model import Transfer
from deadtime.control.sampling import Filter


class SelfRegulating:
    """A model of up to second order, run with and without its dead time."""

    __slots__ = ("_early", "_late", "_output", "pending")

    def __init__(self, model: Transfer, scan: float) -> None:
        self._early = Filter(replace(model, delay=0.0), scan)
        self._late = Filter(model, scan)
        self._output = 0.0
        self.pending = 0.0
        """The change of output that is still inside the dead time."""

    def advance(self, held: float) -> float:
        """The change of output over a scan with this input."""
        output = self._late.step(held)
        self.pending = self._early.step(held) - output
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

    def advance(self, held: float) -> float:
        """The change of output over a scan with this input."""
        oldest = self._line.push(held)
        self.pending = self._per_scan * (self._line.total + self._fraction * oldest)
        arrived = oldest + self._fraction * (self._oldest - oldest)
        self._oldest = oldest
        return self._per_scan * arrived


class ModelError:
    """The slope of the PV less the model's output.

    On an integrating plant a load makes that difference grow for ever while its slope stays
    bounded, so every block downstream is fed the slope.
    """

    __slots__ = ("_blind", "_integrating", "_patience", "_scan", "lost", "model", "pv")

    def __init__(self, model: Transfer, scan: float) -> None:
        self._integrating = model.integrating
        self.model = (Integrating if model.integrating else SelfRegulating)(model, scan)
        self._scan = scan
        self._patience = max(model.delay / scan, 10.0)
        self._blind = 0
        self.pv = 0.0
        """The last reading, carried on by the model while there is none."""
        self.lost = False
        """There has been no reading for more than a dead time."""

    def slope(self, pv: float, held: float) -> float:
        """Advance one scan with the input `held`. `pv` is the reading at its end, or NaN."""
        expected = self.pv + self.model.advance(held)
        if pv != pv:
            self.pv = expected
            self._blind += 1
            self.lost = self._blind > self._patience
            return 0.0
        self.pv = pv
        slope = (pv - expected) / self._scan
        if self._blind:
            if self.lost and self._integrating:
                # An hour's drift arriving in one scan would pass for an enormous load.
                slope *= self._patience / self._blind
            self._blind, self.lost = 0, False
        return slope


def load_filter(model: Transfer, scan: float) -> Filter:
    """Turns the model error's slope into the input load that would explain it, smoothed."""
    gain = model.num[-1]
    if model.integrating:
        lag = max(model.delay / 2, 5 * scan)
        return Filter(Transfer((1 / gain,), (lag * lag, 2 * lag, 1.0)), scan)
    lags = model.den[-2] if len(model.den) > 1 else 0.0
    lag = max((model.delay + lags) / 10, 2 * scan)
    return Filter(Transfer((1 / gain,), (lag, 1.0, 0.0)), scan)
