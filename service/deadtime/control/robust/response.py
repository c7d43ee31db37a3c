"""A model that runs in open loop, for feed-forward and for a PV that is sampled and held."""

from deadtime.control.delay import DelayLine
from deadtime.control.robust.gains import Chain


class ModelResponse:
    """A model's response to an input, in PV units and with its dead time."""

    __slots__ = ("_chain", "_level", "_line", "_states")

    def __init__(self, chain: Chain, delay_scans: int, scale: float) -> None:
        reading = [weight * scale for weight in chain.reading]
        self._chain = (chain.link1, chain.link2, chain.interval, *chain.denominator, *reading)
        self._line = DelayLine(delay_scans)
        self._states = [0.0, 0.0, 0.0]
        self._level = 0 if chain.link1 else 1 if chain.link2 else 2

    def step(self, value: float) -> float:
        """Hold `value` for one scan, and give the response at its end."""
        link1, link2, interval, a1, a2, a3, c1, c2, c3, direct = self._chain
        late = self._line.push(value)
        x1, x2, x3 = self._states
        last = x3 + (interval * late - a1 * x1 - a2 * x2 - a3 * x3)
        self._states = [x1 + link1 * x2, x2 + link2 * x3, last]
        return c1 * x1 + c2 * x2 + c3 * x3 + direct * late

    def lower(self, amount: float) -> None:
        """Subtract this from an integrating model's response, to keep its state bounded."""
        self._states[self._level] -= amount / self._chain[6 + self._level]
