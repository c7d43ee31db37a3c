"""The observer form of the filtered Smith predictor (Normey-Rico and Camacho).

Signals are deviations from the operating point, and the PV and the set point are divided by the
model's scale. y is the PV, w the set point, u[0] the MV that was applied in the last scan, and u[i]
the one i scans before that. The model has d whole scans of dead time, and its states x are the
chain and the loads of `gains.py`. In each scan, in this order:

    e = y - C x - D u[d]                        innovation; 0 without a reading
    x = A x + B u[d] + L e                      observer, one dead time behind the MV
    p = A^d x + sum(A^i B u[i] for i < d)       predictor: the states that the next move will meet
    r = A r + B (u[0] - c)                      the set-point path's copy of the chain
    c = K (r - p) - W p - Q(e)                  disturbance rejection
    a = a + (w - a) / (1 + setpoint_lag)        the smoothed set point
    mv = g a - R r + c

A, B, C and D are the sampled model, and W adds up the load and its sinusoid. L is `Gains.observer`,
K is `Gains.feedback`, and Q is the second-order filter `Gains.shaping`. `Gains.demand` is
(K + W) A^d. g and R are the reference governor's, which lowers them only near the MV's limits.
`tests/robust/test_equations.py` holds the code below against these lines.
"""

import math

from deadtime.control.robust.bands import STANDSTILL
from deadtime.control.robust.gains import Chain, Gains
from deadtime.control.robust.setpoint import SetpointPath
from deadtime.control.robust.transit import FixedDelay, TransportDelay


class RobustController:
    """A `Controller` for both self-regulating and integrating processes.

    An observer estimates the states as the PV shows them, one dead time late, with the load as one
    more state. Adding the moves in transit gives the states that the next move will meet. The MV is
    the set-point path's move, minus the load, minus feedback on the distance of those states from
    the set-point path. Only the applied MV drives the states, so nothing winds up.
    """

    __slots__ = (
        *("_applied", "_chain", "_correction", "_gains", "_has_varying_load", "_in_transit"),
        *("_innovation", "_mv", "_mv_range", "_path", "_pv", "_reading", "_rotation", "_rows"),
        *("_scale", "_sine", "_states", "_steady_load", "_stopped", "_transit", "_transport"),
        *("_varying_load", "added"),
    )

    def __init__(
        self,
        chain: Chain,
        gains: Gains,
        transit: FixedDelay | TransportDelay,
        path: SetpointPath,
        *,
        scale: float,
        sine_frequency: float,
        mv_range: tuple[float, float],
    ) -> None:
        """`scale` is PV units per unit of the chain; `sine_frequency` is in radians per sample."""
        self._chain = chain
        self._transit = transit
        self._transport = transit if isinstance(transit, TransportDelay) else None
        self._path = path
        self._scale = scale
        self._rotation = (math.cos(sine_frequency), math.sin(sine_frequency))
        self._mv_range = mv_range
        self._use(gains)
        self._states = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
        self._in_transit = (0.0, 0.0, 0.0, 0.0)
        self._varying_load = (0.0, 0.0, 0.0)
        self._correction = self._steady_load = self._sine = self._reading = self._innovation = 0.0
        self._stopped = False
        self.added = 0.0
        """The feed-forward's part of the MV. It reduces the room that is left to the MV's limits.
        """

    @property
    def disturbance(self) -> float:
        return self._steady_load + self._sine

    @property
    def prediction(self) -> float:
        f1, f2, f3, f4, f5, f6, f7 = self._gains.forecast
        c1, c2, c3, direct = self._chain.outcome
        x1, x2, x3, load, _, _ = self._states
        slope, sine, quadrature = self._varying_load
        _, t1, t2, t3 = self._in_transit
        free = f1 * x1 + f2 * x2 + f3 * x3 + f4 * load + f5 * slope + f6 * sine + f7 * quadrature
        forced = c1 * t1 + c2 * t2 + c3 * t3 + direct * (self._applied - self._mv)
        # As in any Smith predictor, the error that the model does not explain is assumed to last.
        return self._pv + self._scale * (self._innovation + free + forced)

    def start(self, pv: float, mv: float) -> None:
        self._pv = pv
        self._mv = self._applied = mv
        self._path.low, self._path.high = (limit - mv for limit in self._mv_range)

    def update(self, pv: float, applied: float, measured: float = 0.0, flow: float = 1.0) -> None:
        if self._transport:
            pv = self._follow_flow(self._transport, flow, pv, applied)
        # This is written out in plain floats, because it is most of the cost of a loop's scan.
        (
            link1, link2, interval, a1, a2, a3, c1, c2, c3, direct,
            l1, l2, l3, l4, m1, m2, m3, m4, k1, k2, k3, q0, q1, q2, p1, p2, step,
        ) = self._rows  # fmt: skip
        self._applied = applied
        move = applied - self._mv
        delayed, t1, t2, t3 = self._in_transit = self._transit.push(move)
        r1, r2, r3 = self._path.advance(move - self._correction)

        x1, x2, x3, load, s1, s2 = self._states
        drive = delayed + load + self._sine
        expected = c1 * x1 + c2 * x2 + c3 * x3 + direct * drive
        self._reading = reading = (pv - self._pv) / self._scale if pv == pv else expected
        self._innovation = innovation = reading - expected
        x1, x2, x3 = (
            x1 + link1 * x2 + l1 * innovation,
            x2 + link2 * x3 + l2 * innovation,
            x3 + (interval * drive - a1 * x1 - a2 * x2 - a3 * x3) + l3 * innovation,
        )
        load += l4 * innovation
        demand = q0 * innovation + q1 * s1 + q2 * s2
        if self._has_varying_load:
            load += self._varying_load[0]
            demand += self._advance_varying_load(innovation)
        self._states = (
            x1,
            x2,
            x3,
            load,
            s1 + step * s2,
            s2 + step * (innovation - p1 * s1 - p2 * s2),
        )

        demand += m1 * x1 + m2 * x2 + m3 * x3 + m4 * load
        self._correction = k1 * (r1 - t1) + k2 * (r2 - t2) + k3 * (r3 - t3) - demand
        # The observer's estimate is as noisy as the MV, so a filtered one is reported.
        self._steady_load += step * (load - self._steady_load)

    def engage(self, mv: float) -> None:
        self._path.resume(mv - self._mv - self._correction, self._reading)

    def output(self, setpoint: float, low: float, high: float) -> float:
        if self._stopped:
            return min(max(self._applied, low), high)
        aim = (setpoint - self._pv) / self._scale
        mv = self._mv + self._path.move(aim, self._steady_load - self.added) + self._correction
        if low <= mv <= high:
            return mv
        limited = min(max(mv, low), high)
        self._path.unwind(aim, mv - limited)
        return limited

    def _use(self, gains: Gains) -> None:
        chain = self._chain
        self._gains = gains
        self._has_varying_load = any(gains.observer[4:])
        self._rows = (
            *(chain.link1, chain.link2, chain.interval, *chain.denominator, *chain.reading),
            *(*gains.observer[:4], *gains.demand[:4], *gains.feedback, *gains.shaping),
        )

    def _follow_flow(
        self, transport: TransportDelay, flow: float, pv: float, applied: float
    ) -> float:
        """Use the gains for this flow. Gives the PV for the observer, or NaN at a standstill."""
        gains = transport.run_at(flow)
        if gains is not self._gains:
            self._use(gains)
        if self._stopped and flow >= STANDSTILL:
            self.engage(applied)
        self._stopped = flow < STANDSTILL
        return math.nan if self._stopped else pv

    def _advance_varying_load(self, innovation: float) -> float:
        """Advance the load's slope and its sinusoid, and give their part of the demand."""
        slope, sine, quadrature = self._varying_load
        cos, sin = self._rotation
        l5, l6, l7 = self._gains.observer[4:]
        m5, m6, m7 = self._gains.demand[4:]
        self._steady_load += slope
        slope, sine, quadrature = self._varying_load = (
            slope + l5 * innovation,
            cos * sine + sin * quadrature + l6 * innovation,
            cos * quadrature - sin * sine + l7 * innovation,
        )
        self._sine = sine
        return m5 * slope + m6 * sine + m7 * quadrature
