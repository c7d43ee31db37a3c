"""One autotune: the relay test, the fit, and the proposal that waits to be accepted.

The fit runs elsewhere, as `job`, while the MV rests. If it cannot decide, the test goes on and the
fit is repeated. The mode stage restores the MV when the test ends.
"""

import math
from collections.abc import Callable
from enum import StrEnum
from functools import partial

from deadtime.errors import CommandError, TuningError
from deadtime.identification.record import Record
from deadtime.identification.relay.closed import ClosedTest
from deadtime.identification.relay.experiment import RelayTest
from deadtime.loop.events import Listener
from deadtime.loop.proposal import Proposal, propose, sign_of
from deadtime.loop.regulator import Regulator
from deadtime.loop.saved import OperatingPoint
from deadtime.loop.settings import AutotuneSettings, LoopSettings
from deadtime.tuning.result import Tuning

# The fit takes the dead time for constant, so the flow may fall only this far below its highest.
_FLOW_SPREAD = 0.2
# A longer gap in the record, in scans and in seconds, could hide a switch of the relay.
_LONGEST_GAP_SCANS, _LONGEST_GAP_SECONDS = 5, 2.0
# A spike on the PV upsets the prediction only briefly. So the prediction must be beyond the limit
# for this many scans, and for the half period over the divisor.
_SPIKE_SCANS, _SPIKE_DIVISOR = 3, 10
# Failures of the fit that a longer record may mend.
_UNDECIDED = ("uncertain", "poor_fit")
# A controller hides much of the response, so a closed test also goes on after these.
_HIDDEN_BY_FEEDBACK = ("no_response", "no_data")

ABORTED = TuningError("aborted", "an operator stopped the test", "start it again when you wish")

FitJob = Callable[[], Proposal]


class TuneState(StrEnum):
    IDLE = "idle"
    RUNNING = "running"
    READY = "ready"
    FAILED = "failed"


class Autotune:
    def __init__(self, settings: LoopSettings, regulator: Regulator, listener: Listener) -> None:
        self._settings = settings
        self._regulator = regulator
        self._listener = listener
        self.outcomes = dict.fromkeys(("ready", "failed", "aborted", "accepted"), 0)
        self.limits = settings.autotune
        self.scans = 0
        self.levels: tuple[float, ...] = ()
        """The last two MVs that the relay asked for."""
        self.reset()

    def reset(self) -> None:
        self.state = TuneState.IDLE
        self.closed_loop = False
        """Whether the test that runs, or whose result is shown, is one with the loop closed."""
        self.error: TuningError | None = None
        self.test: RelayTest | None = None
        self.job: FitJob | None = None
        self.proposal: Proposal | None = None
        self._result: Proposal | TuningError | None = None
        """A fit's result that came while the relay ran. It is shown once the test has ended."""

    def start(self, mv: float, noise: float, limits: AutotuneSettings) -> None:
        """Start an open-loop test from `mv`, of which `noise` is due to noise (both in MV units).

        The relay is centred on the MV without its noise, and still stays within the amplitude of
        `mv`.
        """
        half = (limits.amplitude or 0.0) / 2
        self._begin(RelayTest, mv, min(max(noise, -half), half), limits)

    def start_closed(self, mv: float, limits: AutotuneSettings) -> None:
        """From now on `demand` gives a signal to add to the controller's MV, which is `mv` now."""
        tuning = self._regulator.tuning
        assert tuning is not None
        half_period = self._regulator.half_period if tuning.model else 0.0
        kind = partial(ClosedTest, sign=sign_of(tuning), half_period=half_period)
        self._begin(kind, mv, 0.0, limits)
        self.closed_loop = True

    def _begin(
        self, kind: Callable[..., RelayTest], mv: float, noise: float, limits: AutotuneSettings
    ) -> None:
        settings = self._settings
        if limits.amplitude is None or limits.max_deviation is None:
            raise CommandError(
                "a relay test needs its limits; give amplitude and max_deviation in the "
                "loop's autotune table or in the command"
            )
        try:
            test = kind(
                scan=settings.scan,
                mv=mv - noise,
                mv_range=settings.mv_range,
                mv_rate=settings.mv_rate,
                pv_range=settings.pv_range,
                amplitude=limits.amplitude - abs(noise),
                max_deviation=limits.max_deviation,
                timeout=limits.timeout_at(settings.scan),
            )
        except TuningError as error:
            raise CommandError(str(error)) from None
        self.reset()
        self.state, self.test, self.limits = TuneState.RUNNING, test, limits
        self.scans = self._predicted_beyond = 0
        self.levels = (mv,)
        self._start_pv = math.nan
        self._flow_sum, self._flow_low, self._flow_high = 0.0, math.inf, 0.0
        self._measured = self._regulator.measured

    def demand(self, pv: float, applied: float) -> float | None:
        """The relay's MV or its signal; None once it has finished. Raises TuningError to stop."""
        assert self.test is not None
        self.scans += 1
        self._check_flow()
        self._check_prediction(pv)
        mv = self.test.step(pv, applied)
        if mv != self.levels[-1] and not self.closed_loop:
            self.levels = (self.levels[-1], mv)
            self._listener.state_changed()
        if self.test.resting and self.job is None:
            self._ask_for_fit(self.test.record())
        return None if self.test.done else mv

    def bridge(self, scans: int, applied: float) -> None:
        """Scans were missed. Raises TuningError if the test must stop."""
        if scans > max(_LONGEST_GAP_SCANS, _LONGEST_GAP_SECONDS / self._settings.scan):
            raise TuningError(
                "stalled", f"{scans} scans were missed", "find what stalled the daemon"
            )
        for _ in range(scans):
            self.demand(math.nan, applied)

    def end_test(self, error: TuningError | None) -> None:
        """The relay has stopped. Without an error, its fit has come, is under way or is next."""
        assert self.test is not None
        record, self.test = self.test.record(), None
        if error:
            self.fail(error)
        elif self._result:
            self._conclude(self._result)
        elif self.job is None:
            self._ask_for_fit(record)
        self._listener.test_ended(record, error)

    def finish_fit(self, job: FitJob, result: Proposal | TuningError) -> None:
        """Take the result of `job`. A running test ends, unless that result is undecided."""
        if job is not self.job:
            return
        self.job = None
        if self.test is None:
            self._conclude(result)
        elif self.test.resting and self._is_undecided(result):
            self.test.go_on()
        else:
            self._result = result
            self.test.finish()

    def _is_undecided(self, result: Proposal | TuningError) -> bool:
        if isinstance(result, Proposal):
            return result.provisional
        scan = self._settings.scan
        early = self.scans * scan < self.limits.timeout_at(scan)
        return result.code in _UNDECIDED or (
            self.closed_loop and early and result.code in _HIDDEN_BY_FEEDBACK
        )

    def _ask_for_fit(self, record: Record) -> None:
        tuning = self._regulator.tuning
        wanted = tuning.settings if tuning else self._settings.controller
        self.job = partial(propose, record, wanted, tuning if self._regulator.usable else None)
        self._listener.fit_wanted()

    def _conclude(self, result: Proposal | TuningError) -> None:
        if isinstance(result, TuningError):
            self.fail(result)
        else:
            self.state, self.proposal = TuneState.READY, result
            self.outcomes["ready"] += 1

    def fail(self, error: TuningError) -> None:
        closed_loop = self.closed_loop
        self.reset()
        self.state, self.error, self.closed_loop = TuneState.FAILED, error, closed_loop
        self.outcomes["aborted" if error.code == "aborted" else "failed"] += 1

    def accept(self) -> tuple[Tuning, OperatingPoint]:
        """The proposed tuning and its test's operating point. Raises CommandError without one."""
        if self.proposal is None:
            raise CommandError(
                f"no proposal waits: the autotune is {self.state}; run one to its end"
            )
        flow = self._flow_sum / self.scans or None
        pv, mv = self.proposal.operating_point
        tuning = self.proposal.tuning.model_copy(update={"nominal_flow": flow})
        self.reset()
        self.outcomes["accepted"] += 1
        return tuning, OperatingPoint(pv=pv, mv=mv, disturbance=self._measured, flow=flow)

    def _check_flow(self) -> None:
        flow = self._regulator.flow.value
        if flow is None:
            return
        self._flow_sum += flow
        # Smoothed, so that a noisy flow meter does not end the test.
        self._flow: float = flow if self._flow_low == math.inf else 0.9 * self._flow + 0.1 * flow
        self._flow_low = min(self._flow_low, self._flow)
        self._flow_high = max(self._flow_high, self._flow)
        if self._flow_low <= (1 - _FLOW_SPREAD) * self._flow_high:
            raise TuningError(
                "flow_changed",
                "the flow stopped or changed during the test, and the dead time with it",
                "repeat the test at a steady flow",
            )

    def _check_prediction(self, pv: float) -> None:
        """Stop the test if the model in use predicts that the PV will pass `max_deviation`."""
        prediction = self._regulator.prediction
        if math.isnan(self._start_pv):
            self._start_pv = pv
        beyond = abs(prediction - self._start_pv) > (self.limits.max_deviation or math.inf)
        self._predicted_beyond = self._predicted_beyond + 1 if beyond else 0
        if self._predicted_beyond > max(_SPIKE_SCANS, self._regulator.half_period / _SPIKE_DIVISOR):
            raise TuningError(
                "max_deviation",
                "the model in use predicts that the PV will pass max_deviation",
                "use a smaller amplitude, or allow a larger max_deviation",
            )
