"""Feed-forward from a measured disturbance, around the feedback controller."""

from deadtime.control.delay import DelayLine
from deadtime.control.robust.law import RobustController
from deadtime.control.robust.response import ModelResponse


class FeedForward:
    """A `Controller` that also compensates a measured disturbance.

    The compensating move is timed so that its effect meets the disturbance's. If the disturbance
    has the shorter dead time, the move is made at once. The two models give the effect that remains
    on the PV. That is subtracted from the PV, so that the observer does not correct it a second
    time. Its value one dead time ahead is subtracted from the set point, so that the MV works
    against it.

    Noise on the measured disturbance reaches the MV, and more so if the disturbance acts quickly.
    """

    __slots__ = (
        *("_ahead", "_feedback", "_integrating", "_move", "_next", "_ratio", "_responses"),
        *("_smoothing", "_wait"),
    )

    def __init__(
        self,
        feedback: RobustController,
        responses: tuple[ModelResponse, ModelResponse, ModelResponse, ModelResponse],
        *,
        ratio: float,
        wait: int,
        smoothing: float,
        integrating: bool,
    ) -> None:
        """`responses` are the disturbance's now and ahead, then the compensation's now and ahead.

        The compensating move is `-ratio` times the disturbance. It is delayed by `wait` scans, and
        passes a lag that closes the fraction `smoothing` of its gap in each scan.
        """
        self._feedback = feedback
        self._responses = responses
        self._ratio = ratio
        self._wait = DelayLine(wait)
        self._smoothing = smoothing
        self._integrating = integrating
        self._move = self._next = self._ahead = 0.0

    @property
    def disturbance(self) -> float:
        return self._feedback.disturbance

    @property
    def prediction(self) -> float:
        return self._feedback.prediction + self._ahead

    def start(self, pv: float, mv: float) -> None:
        self._feedback.start(pv, mv)

    def update(self, pv: float, applied: float, measured: float = 0.0, flow: float = 1.0) -> None:
        feedback = self._feedback
        feedback.update(pv - self._next, applied - feedback.added, 0.0, flow)
        self._move -= self._smoothing * (self._ratio * measured + self._move)
        feedback.added = self._wait.push(self._move)

        disturbance, disturbance_ahead, compensation, compensation_ahead = self._responses
        rise = disturbance.step(measured)
        self._next = rise + compensation.step(self._move)
        self._ahead = disturbance_ahead.step(measured) + compensation_ahead.step(self._move)
        if self._integrating:
            # Under a lasting disturbance the two ramp apart without bound. Only their sum matters.
            disturbance.lower(rise)
            disturbance_ahead.lower(rise)
            compensation.lower(-rise)
            compensation_ahead.lower(-rise)

    def engage(self, mv: float) -> None:
        self._feedback.engage(mv - self._feedback.added)

    def output(self, setpoint: float, low: float, high: float) -> float:
        added = self._feedback.added
        mv = added + self._feedback.output(setpoint - self._ahead, low - added, high - added)
        return low if mv < low else high if mv > high else mv
