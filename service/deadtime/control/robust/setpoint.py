"""The set-point path: a copy of the model, without dead time, steered within the MV's limits."""

import math
from collections.abc import Sequence

from deadtime.control.robust.gains import Chain, GovernorGains

# Braking is planned with these shares of the room to the MV's limit and of its rate limit. The rest
# is left for disturbance rejection and its noise, which need more of the rate than of the room.
_ROOM_SHARE = 0.8
_RATE_SHARE = 0.6


class SetpointPath:
    """A reference model with state feedback, and a reference governor for the MV's limits.

    Every part of the MV except disturbance rejection drives this copy of the model. A limit, a
    manual move or a hand-over therefore shows here as a distance from the set point, and does not
    disturb the rejection of loads.

    To stop a large move, the MV must swing back, which is called braking here. If the limits do not
    let it swing far or fast enough, the PV overshoots. So the governor lowers the bandwidth for a
    large distance, until the braking fits the limits. With a positive lead and the MV close to a
    limit, a large step can still overshoot. The units are those of `law.py`.
    """

    __slots__ = (
        *("_aim", "_bumpless_range", "_chain", "_distance", "_governor", "_linear", "_may_brake"),
        *("_offset", "_offset_decay", "_outcome", "_rate", "_safe_error", "_smoothing", "_states"),
        *("_steady_mv", "high", "low"),
    )

    def __init__(
        self,
        chain: Chain,
        governor: Sequence[GovernorGains],
        smoothing: float,
        steady_mv: float,
        rate: float,
    ) -> None:
        """`governor` begins with the linear design, which has the highest bandwidth.

        `smoothing` is the share of its gap that the set point's lag closes in one scan. `steady_mv`
        is the MV that holds one unit of PV, and `rate` is the MV's rate limit per scan.
        """
        self._chain = (chain.link1, chain.link2, chain.interval, *chain.denominator)
        self._outcome = chain.outcome
        self._governor = governor
        linear = governor[0]
        self._linear = (linear.gain, *linear.feedback, linear.brake / _ROOM_SHARE)
        self._smoothing = smoothing
        self._steady_mv = steady_mv
        self._rate = rate * _RATE_SHARE
        self._safe_error = self._rate / linear.brake_rate if linear.brake_rate else math.inf
        self._may_brake = len(governor) > 1 and (linear.brake > 0 or self._safe_error < math.inf)
        self._offset_decay = math.exp(-1 / (linear.scans + 1 / smoothing))
        self._aim = self._distance = self._offset = 0.0
        self._bumpless_range: tuple[float, float] | None = None
        self.low, self.high = -math.inf, math.inf
        self._states = (0.0, 0.0, 0.0)

    def advance(self, move: float) -> tuple[float, float, float]:
        link1, link2, interval, a1, a2, a3 = self._chain
        x1, x2, x3 = self._states
        self._states = states = (
            x1 + link1 * x2,
            x2 + link2 * x3,
            x3 + (interval * move - a1 * x1 - a2 * x2 - a3 * x3),
        )
        return states

    def resume(self, move: float, pv: float) -> None:
        """For a bumpless transfer, start from the set point that would give exactly this move.

        A set point between that one and the PV is not a new request, so it is approached gently.
        """
        gain, k1, k2, k3, _ = self._linear
        x1, x2, x3 = self._states
        self._aim = (move + k1 * x1 + k2 * x2 + k3 * x3) / gain
        self._bumpless_range = (min(self._aim, pv), max(self._aim, pv))
        self._distance = 0.0

    def unwind(self, setpoint: float, excess: float) -> None:
        """Anti-windup for the set point's lag, after a move that was `excess` beyond a limit.

        If the set point has come back, the lag skips the part that would keep the MV at its limit.
        """
        skip = excess / self._linear[0]
        if skip * (self._aim - setpoint) > 0:
            self._aim -= min(skip, self._aim - setpoint, key=abs)

    def move(self, setpoint: float, load: float) -> float:
        """The move for the coming scan. `load` tells where the MV will come to rest."""
        if self._bumpless_range:
            lowest, highest = self._bumpless_range
            self._offset = self._aim - min(max(setpoint, lowest), highest)
            self._bumpless_range = None
        if self._offset:
            shifted = setpoint + self._offset
            self._offset *= self._offset_decay if shifted != setpoint else 0.0
            setpoint = shifted
        self._aim = aim = self._aim + self._smoothing * (setpoint - self._aim)
        gain, k1, k2, k3, brake = self._linear
        x1, x2, x3 = self._states
        if self._may_brake:
            c1, c2, c3, direct = self._outcome
            final_mv = self._steady_mv * aim
            error = aim - (c1 * x1 + c2 * x2 + c3 * x3 + direct * final_mv)
            room = final_mv - load - self.low if error > 0 else self.high - final_mv + load
            error = abs(error)
            if self._distance or error > self._safe_error or error * brake > room:
                return self._braked(error, max(room, 0.0) * _ROOM_SHARE)
        return gain * aim - k1 * x1 - k2 * x2 - k3 * x3

    def _braked(self, error: float, room: float) -> float:
        """The move at the highest bandwidth that can brake, blended with the one above it."""
        distance = max(error, self._distance)
        x1, x2, x3 = self._states
        above = reach_above = 0.0
        for gains in self._governor:
            k1, k2, k3 = gains.feedback
            move = gains.gain * self._aim - k1 * x1 - k2 * x2 - k3 * x3
            reach = min(
                room / gains.brake if gains.brake else math.inf,
                self._rate / gains.brake_rate if gains.brake_rate else math.inf,
            )
            if reach >= distance:
                break
            above, reach_above = move, reach
        if gains is self._governor[0]:
            self._distance = 0.0
            return move
        # The distance decays slowly, so that an error passing through zero does not raise the gain.
        self._distance = distance * math.exp(-1 / gains.scans)
        if reach < distance:
            return move
        share = (1 - reach_above / distance) / (1 - reach_above / reach)
        return above + share * (move - above)
