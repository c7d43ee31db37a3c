"""The set-point path: a copy of the model, without dead time, steered within the MV's limits."""

import math
from collections.abc import Sequence

from deadtime.control.robust.gains import Chain, Gear

# Braking is planned with this share of the room and of the rate that the MV has.
_ROOM_SHARE = 0.8
_RATE_SHARE = 0.6


class SetpointPath:
    """Everything that the MV does beyond rejecting loads goes through this copy.

    So a limit, a manual move or a hand-over shows here as a distance from the set point, and the
    load path never notices. The first gear is the linear design. It would arrive too fast from
    far away if the MV could not swing back far or fast enough, so a large distance selects a
    lower gear, whose braking fits the limits.
    """

    __slots__ = (
        *("_aim", "_chain", "_distance", "_first", "_gears", "_hold", "_outcome", "_rate"),
        *("_easing", "_fade", "_granted", "_smoothing", "_sure", "_may_brake", "_states"),
        *("high", "low"),
    )

    def __init__(
        self, chain: Chain, gears: Sequence[Gear], smoothing: float, hold: float, rate: float
    ) -> None:
        """`hold` is the MV that holds a unit of PV, and `rate` the MV's limit per scan."""
        self._chain = (chain.link1, chain.link2, chain.pace, *chain.pull)
        self._outcome = chain.outcome
        self._gears = gears
        first = gears[0]
        self._first = (first.gain, *first.feedback, first.brake / _ROOM_SHARE)
        self._smoothing = smoothing
        self._hold = hold
        self._rate = rate * _RATE_SHARE
        self._sure = self._rate / first.brake_rate if first.brake_rate else math.inf
        self._may_brake = len(gears) > 1 and (first.brake > 0 or self._sure < math.inf)
        self._fade = math.exp(-1 / (first.scans + 1 / smoothing))
        self._aim = self._distance = self._easing = 0.0
        self._granted: tuple[float, float] | None = None
        self.low, self.high = -math.inf, math.inf
        self._states = (0.0, 0.0, 0.0)

    def advance(self, move: float) -> tuple[float, float, float]:
        link1, link2, pace, a1, a2, a3 = self._chain
        x1, x2, x3 = self._states
        self._states = states = (
            x1 + link1 * x2,
            x2 + link2 * x3,
            x3 + (pace * move - a1 * x1 - a2 * x2 - a3 * x3),
        )
        return states

    def resume(self, move: float, pv: float) -> None:
        """Aim at the set point that asks for just this move.

        A set point between that one and the PV is no new request, so it is approached gently.
        """
        gain, k1, k2, k3, _ = self._first
        x1, x2, x3 = self._states
        self._aim = (move + k1 * x1 + k2 * x2 + k3 * x3) / gain
        self._granted = (min(self._aim, pv), max(self._aim, pv))
        self._distance = 0.0

    def unwind(self, setpoint: float, excess: float) -> None:
        """The last move went beyond a limit. If the set point has come back, skip that part."""
        skip = excess / self._first[0]
        if skip * (self._aim - setpoint) > 0:
            self._aim -= min(skip, self._aim - setpoint, key=abs)

    def move(self, setpoint: float, load: float) -> float:
        """The move for the coming scan. `load` tells where the MV will come to rest."""
        if self._granted:
            self._easing = self._aim - min(max(setpoint, self._granted[0]), self._granted[1])
            self._granted = None
        if self._easing:
            eased = setpoint + self._easing
            self._easing *= self._fade if eased != setpoint else 0.0
            setpoint = eased
        self._aim = aim = self._aim + self._smoothing * (setpoint - self._aim)
        gain, k1, k2, k3, brake = self._first
        x1, x2, x3 = self._states
        if self._may_brake:
            c1, c2, c3, direct = self._outcome
            rest = self._hold * aim
            error = aim - (c1 * x1 + c2 * x2 + c3 * x3 + direct * rest)
            room = rest - load - self.low if error > 0 else self.high - rest + load
            error = abs(error)
            if self._distance or error > self._sure or error * brake > room:
                return self._braked(error, max(room, 0.0) * _ROOM_SHARE)
        return gain * aim - k1 * x1 - k2 * x2 - k3 * x3

    def _braked(self, error: float, room: float) -> float:
        """The move in the highest gear that can brake, blended with the one above it."""
        distance = max(error, self._distance)
        x1, x2, x3 = self._states
        above = reach_above = 0.0
        for gear in self._gears:
            k1, k2, k3 = gear.feedback
            move = gear.gain * self._aim - k1 * x1 - k2 * x2 - k3 * x3
            reach = min(
                room / gear.brake if gear.brake else math.inf,
                self._rate / gear.brake_rate if gear.brake_rate else math.inf,
            )
            if reach >= distance:
                break
            above, reach_above = move, reach
        if gear is self._gears[0]:
            self._distance = 0.0
            return move
        # Forgotten slowly: an error that passes through zero at speed is no reason to gear up.
        self._distance = distance * math.exp(-1 / gear.scans)
        if reach < distance:
            return move
        share = (1 - reach_above / distance) / (1 - reach_above / reach)
        return above + share * (move - above)
