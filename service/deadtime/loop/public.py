"""`Loop`: the loop that the daemon runs, for a program that brings its own clock and I/O."""

import math
from collections.abc import Mapping
from typing import Any, Self

from deadtime.errors import BadValueError, ConfigError, TuningError
from deadtime.loop import commands
from deadtime.loop.alarm_commands import Acknowledge
from deadtime.loop.core import LoopCore
from deadtime.loop.events import Listener
from deadtime.loop.modes import Trigger
from deadtime.loop.output import Write
from deadtime.loop.settings import WIRING_KEYS, LoopSettings
from deadtime.loop.signals import Signal, Signals
from deadtime.loop.specification import Specification
from deadtime.loop.status import status_of
from deadtime.schema import Span, Table, parse
from deadtime.tuning.result import Tuning

# The tags whose readings `scan` takes.
_SCANNED = ("pv", "applied_mv", "disturbance", "flow", "operating_point")


class _Ranged(Table):
    range: Span | None = None


class _Clock(Listener):
    """A Loop's alarms are timed in seconds from its start."""

    __slots__ = ("seconds",)

    def __init__(self) -> None:
        self.seconds = 0.0

    def now(self) -> float:
        return self.seconds


class Loop:
    """Made by `from_dict`. A refused command raises CommandError and changes nothing."""

    def __init__(self, signals: Signals, tuning: Tuning | None, mv: float) -> None:
        self._clock = _Clock()
        self._core = core = LoopCore(signals, tuning, listener=self._clock)
        core.output.adopt(mv)
        core.modes.fire(Trigger.RESUME)

    @classmethod
    def from_dict(cls, table: Mapping[str, Any], mv: float | None = None) -> Self:
        """A loop in manual at `mv`, from one `[loops.X]` table. Raises ConfigError.

        `device` and the tags may be left out. `mv` defaults to the value in range nearest to 0.
        """
        if not isinstance(table, Mapping):
            raise ConfigError(f"a loop's settings should be a table, but are {table!r:.60}")
        own = {key: value for key, value in table.items() if key not in WIRING_KEYS}
        settings = parse(LoopSettings, own, also_known=WIRING_KEYS)
        if problem := settings.unsupported_by(settings.controller, "flow" in table):
            raise ConfigError(problem)
        low, high = settings.mv_range
        start = min(max(0.0, low), high) if mv is None else _reading(mv)
        if not low <= start <= high:
            raise ConfigError(f"mv: {mv!r:.40} is outside mv_range; give {low:g} to {high:g}")
        tags = {role: _signal(role, table[role]) for role in _SCANNED if role in table}
        wanted = Specification.configured(settings)
        try:
            tuning = None if wanted.waits_for_model else wanted.design()
        except TuningError as error:
            raise ConfigError(f"controller: {error}") from None
        return cls(Signals(settings, tags), tuning, start)

    def scan(
        self,
        pv: float | None,
        applied_mv: float | None = None,
        disturbance: float | None = None,
        flow: float | None = None,
        operating_point: float | None = None,
    ) -> float:
        """One scan period passes; returns the MV for the next. A PV of None or NaN is bad.

        `applied_mv` is the MV that the process really had during the period, if that is not the
        last one returned. It must be the output after any limits, and not a position reading, whose
        calibration error would leave a lasting control error. A schedule by `operating_point` needs
        that reading in every scan. The fits of a relay test and of learning run inside this call,
        which then takes longer.
        """
        core = self._core
        self._clock.seconds += core.settings.scan
        if core.scheduler and core.scheduler.by == "operating_point":
            core.inputs.take_operating_point(_reading(operating_point))
        core.read(
            _reading(pv),
            core.output.mv,
            None if applied_mv is None else _reading(applied_mv),
            None,
            None if disturbance is None else _reading(disturbance),
            None if flow is None else _reading(flow),
        )
        if core.compute() is not None:
            core.wrote(Write.CONFIRMED)
        if job := core.autotune.job:
            try:
                core.autotune.finish_fit(job, core.placing(job)())
            except TuningError as error:
                core.autotune.finish_fit(job, error)
        if core.learner and (study := core.learner.job):
            try:
                core.learner.finish(study, study())
            except TuningError as error:
                core.learner.finish(study, error)
        return core.output.mv

    def set_mode(self, mode: str) -> None:
        """Select "auto" or "manual". Manual also aborts a relay test."""
        commands.SelectMode(mode).apply(self._core)

    def set_setpoint(self, value: float) -> None:
        """In PV units, within `setpoint_range`. The loop ramps to it under `setpoint_rate`."""
        commands.SetSetpoint(value).apply(self._core)

    def set_mv(self, value: float) -> None:
        """In manual: move the MV there, from the next scan on and within `mv_rate`."""
        commands.SetMv(value).apply(self._core)

    def set_controller(self, table: Mapping[str, Any]) -> None:
        """Replace the controller table, without a bump."""
        try:
            tuning = commands.specify(self._core, table).design()
        except TuningError as error:
            raise BadValueError(f"controller: {error}") from None
        commands.Install(tuning).apply(self._core)

    def start_autotune(
        self,
        amplitude: float | None = None,
        max_deviation: float | None = None,
        timeout: float | None = None,
        closed_loop: bool = False,
    ) -> None:
        """Start a relay test from manual or auto. A limit left out comes from the config.

        `amplitude` is in MV units, `max_deviation` in PV units and `timeout` in seconds. With
        `closed_loop`, the relay runs on top of the controller, and the loop must be in auto.
        """
        commands.StartTest(amplitude, max_deviation, timeout, closed_loop).apply(self._core)

    def abort_autotune(self) -> None:
        """Stop a running test and restore the MV, or drop a waiting proposal."""
        commands.AbortTest().apply(self._core)

    def accept_autotune(self) -> None:
        """Put the proposed tuning in use, without a bump."""
        commands.AcceptProposal().apply(self._core)

    def discard_autotune(self) -> None:
        """Drop a waiting proposal, or the report of a failure."""
        commands.DiscardProposal().apply(self._core)

    def accept_adaptation(self) -> None:
        """Put the model that learning has proposed in use, without a bump."""
        commands.AcceptLearnt().apply(self._core)

    def dismiss_adaptation(self) -> None:
        commands.DismissLearnt().apply(self._core)

    def acknowledge(self) -> None:
        """Acknowledge every alarm. The latched ones clear."""
        Acknowledge().apply(self._core)

    def status(self) -> dict[str, Any]:
        """What the HTTP API returns for this loop."""
        return status_of(self._core)


def _signal(role: str, tag: object) -> Signal:
    """Of a tag's options, only the range of its valid readings matters here."""
    given = {"range": tag.get("range")} if isinstance(tag, Mapping) else {}
    return Signal(parse(_Ranged, given, role).range)


def _reading(value: Any) -> float:
    if value is None:
        return math.nan
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
