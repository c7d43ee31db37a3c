"""`Loop`: the loop that the daemon runs, for a program that brings its own clock and I/O."""

import math
from collections.abc import Mapping
from typing import Any, Self

from deadtime.errors import ConfigError, TuningError
from deadtime.loop.core import LoopCore
from deadtime.loop.settings import WIRING_KEYS, LoopSettings
from deadtime.schema import parse
from deadtime.tuning.design import design, needs_model


class Loop:
    """Made by `from_dict`. A refused command raises CommandError and changes nothing."""

    def __init__(self, core: LoopCore) -> None:
        self._core = core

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
        tuning = None
        if settings.model or not needs_model(settings.controller):
            try:
                tuning = design(settings.model, settings.controller, settings.scan)
            except TuningError as error:
                raise ConfigError(f"controller: {error}") from None
        core = LoopCore(settings, tuning)
        core.assume(start)
        return cls(core)

    def scan(
        self,
        pv: float | None,
        applied_mv: float | None = None,
        disturbance: float | None = None,
        flow: float | None = None,
    ) -> float:
        """One scan period passes; returns the MV for the next. A PV of None or NaN is bad.

        `applied_mv` is what the plant really had during the period, if that is not the last MV
        returned. When a relay test ends, the model is fitted inside this call.
        """
        core = self._core
        core.step(
            _reading(pv),
            core.mv,
            _reading(applied_mv),
            True,
            None if disturbance is None else _reading(disturbance),
            None if flow is None else _reading(flow),
        )
        if job := core.autotune.job:
            try:
                core.finish_fit(job, job())
            except TuningError as error:
                core.finish_fit(job, error)
        return core.mv

    def set_mode(self, mode: str) -> None:
        """Select "auto" or "manual". Manual also aborts a relay test."""
        self._core.set_mode(mode)

    def set_setpoint(self, value: float) -> None:
        self._core.set_setpoint(value)

    def set_mv(self, value: float) -> None:
        """In manual: move the MV there, from the next scan on and within `mv_rate`."""
        self._core.set_mv(value)

    def set_controller(self, table: Mapping[str, Any]) -> None:
        """Replace the controller table, without a bump."""
        self._core.install(self._core.retune_job(table)())

    def start_autotune(
        self,
        amplitude: float | None = None,
        max_deviation: float | None = None,
        timeout: float | None = None,
    ) -> None:
        """Start a relay test from manual or auto. A limit left out comes from the config."""
        self._core.start_autotune(amplitude, max_deviation, timeout)

    def abort_autotune(self) -> None:
        """Stop a running test and give the MV back, or drop a waiting proposal."""
        self._core.abort_autotune()

    def accept_autotune(self) -> None:
        self._core.accept_autotune()

    def discard_autotune(self) -> None:
        """Drop a waiting proposal, or the report of a failure."""
        self._core.discard_autotune()

    def acknowledge(self) -> None:
        """Clear the alarms that report something past."""
        self._core.acknowledge()

    def status(self) -> dict[str, Any]:
        """What the HTTP API returns for this loop."""
        return self._core.status()


def _reading(value: Any) -> float:
    if value is None:
        return math.nan
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
