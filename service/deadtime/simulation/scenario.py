"""The experiment to simulate: what was asked for, with defaults that suit the loop's own scales."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from deadtime.control.model import Transfer
from deadtime.errors import ConfigError
from deadtime.loop.settings import MAX_DELAY_SCANS, LoopSettings
from deadtime.simulation.request import Request
from deadtime.tuning.settings import RobustSettings, SmithEstimatorSettings

MAX_SCANS = 5_000_000
"""It bounds the time and the memory that a run takes."""
# The default step is this share of the set point's range, or what this share of the MV's range can
# do if that is less. The MV then stays away from its limits.
_STEP_SHARE = 0.05
# The default time for each response, in characteristic times. An integrator recovers more slowly.
_SETTLING, _SETTLING_IF_INTEGRATING = 8, 30
# A sine's default period in characteristic times, slow enough to be rejected; and the periods run.
_SINE_PERIOD, _SINE_CYCLES = 20, 4

FieldName = Callable[[str], str]
"""Gives the name by which the user knows a field of the request, for messages."""


@dataclass(frozen=True)
class Load:
    kind: Literal["step", "ramp", "sine"]
    where: Literal["input", "output"]
    size: float
    time: float
    period: float | None


@dataclass(frozen=True)
class Scenario:
    """From a steady state at (pv, mv), the set point moves by `step` at 0. Times are in seconds."""

    plant: Transfer
    pv: float
    mv: float
    step: float
    load: Load | None
    duration: float
    noise: float
    seed: int
    uncertainty: dict[str, float] | None
    """The fractions by which the `gain` and the `dead_time` may be off, for the small-gain test."""


def characteristic_time(plant: Transfer, scan: float) -> float:
    """Dead time plus lags in seconds, and at least a few scans."""
    lags = plant.den[:-1] if plant.integrating else plant.den
    spread = [abs(c / lags[-1]) ** (1 / power) for power, c in enumerate(lags[-2::-1], 1)]
    zero = abs(plant.num[-2] / plant.num[-1]) if len(plant.num) > 1 else 0.0
    return float(max(plant.delay + max(spread, default=0.0) + zero, 5 * scan))


def plan(request: Request, settings: LoopSettings, name_of: FieldName = str) -> Scenario:
    """Fill in the defaults, which keep the PV and the MV well within range. Raises ConfigError."""
    nominal = _nominal(request, settings, name_of)
    plant = _perturbed(nominal, request)
    if plant.delay > 2 * MAX_DELAY_SCANS * settings.scan:
        raise ConfigError(
            f"the simulated dead time is over {2 * MAX_DELAY_SCANS:,} scans; shorten it"
        )
    process_time = characteristic_time(nominal, settings.scan)
    lowest = next(c for c in reversed(nominal.den) if c)
    gain = abs(nominal.num[-1] / lowest) * (process_time if nominal.integrating else 1.0)
    (pv_low, pv_high), (mv_low, mv_high) = settings.setpoint_limits, settings.mv_range
    default_step = min(_STEP_SHARE * (pv_high - pv_low), _STEP_SHARE * (mv_high - mv_low) * gain)

    pv = (pv_low + pv_high) / 2 if request.pv is None else request.pv
    mv = (mv_low + mv_high) / 2 if request.mv is None else request.mv
    step = request.step
    if step is None:
        step = _two_figures(default_step if pv + 2 * default_step <= pv_high else -default_step)
    for key, value, low, high, name in (
        ("pv", pv, pv_low, pv_high, "the PV"),
        ("step", pv + step, pv_low, pv_high, "the set point"),
        ("mv", mv, mv_low, mv_high, "the MV"),
    ):
        if not low <= value <= high:
            raise ConfigError(
                f"{name_of(key)}: puts {name} at {value:g}; keep it in {low:g} to {high:g}"
            )

    period = _sine_period(request, settings, process_time, name_of)
    multiple = _SETTLING_IF_INTEGRATING if plant.integrating else _SETTLING
    settling = _two_figures(multiple * max(process_time, _controller_time(settings)))
    if request.load == "none":
        start = duration = request.duration or settling
    else:
        start = request.load_time or (request.duration / 2 if request.duration else settling)
        duration = request.duration or start + max(
            settling, _two_figures(_SINE_CYCLES * (period or 0.0))
        )
    _check_length(start, duration, settings.scan, name_of, loaded=request.load != "none")

    load = None
    if request.load != "none":
        size = default_step / gain if request.load_at == "input" else default_step
        size = _two_figures(2 * size / (duration - start) if request.load == "ramp" else size)
        size = size if request.load_size is None else request.load_size
        load = Load(request.load, request.load_at, size, start, period)
    uncertainty = None
    if request.gain_uncertainty is not None or request.dead_time_uncertainty is not None:
        uncertainty = {
            "gain": request.gain_uncertainty or 0.0,
            "dead_time": request.dead_time_uncertainty or 0.0,
        }
    return Scenario(plant, pv, mv, step, load, duration, request.noise, request.seed, uncertainty)


def _nominal(request: Request, settings: LoopSettings, name_of: FieldName) -> Transfer:
    if request.plant:
        return Transfer(request.plant.num, request.plant.den, request.plant.delay)
    if settings.model:
        return settings.model.transfer()
    raise ConfigError(
        "the loop has no model in this file, so there is no process to simulate. If it has been"
        " tuned, run `deadtime export LOOP > tuned.toml` and simulate that file (with the daemon"
        " stopped, add `--config FILE`). Or add a model from `deadtime identify`, or give"
        f" {name_of('plant')}"
    )


def _perturbed(plant: Transfer, request: Request) -> Transfer:
    """Apply the three factors. `lag_factor` changes neither an integrator's gain nor a zero."""
    order = len(plant.den) - 1 - plant.integrating
    return Transfer(
        tuple(c * request.gain_factor for c in plant.num),
        tuple(c * request.lag_factor ** (order - index) for index, c in enumerate(plant.den)),
        plant.delay * request.dead_time_factor,
    )


def _sine_period(
    request: Request, settings: LoopSettings, process_time: float, name_of: FieldName
) -> float | None:
    """The period of a sine load. The default is the one that the controller rejects, if any."""
    if request.load != "sine":
        if request.load_period:
            raise ConfigError(
                f"{name_of('load_period')}: only a sine has a period; add {name_of('load')} sine"
            )
        return None
    controller = settings.controller
    period = request.load_period
    if isinstance(controller, RobustSettings):
        period = period or controller.reject_period
    if isinstance(controller, SmithEstimatorSettings) and controller.estimator.frequency:
        period = period or math.tau / controller.estimator.frequency
    if period and period <= 2 * settings.scan:
        raise ConfigError(
            f"{name_of('load_period')}: too short for this scan period; give more than two scans"
        )
    return period or _two_figures(_SINE_PERIOD * process_time)


def _controller_time(settings: LoopSettings) -> float:
    """The controller's characteristic time, which may be longer than the plant's."""
    modelled = (
        characteristic_time(settings.model.transfer(), settings.scan) if settings.model else 0.0
    )
    return max(modelled, getattr(settings.controller, "response_time", None) or 0.0)


def _check_length(
    start: float, duration: float, scan: float, name_of: FieldName, *, loaded: bool
) -> None:
    if duration / scan > MAX_SCANS:
        raise ConfigError(
            f"{duration:g} s is more than {MAX_SCANS:,} scans; give a shorter"
            f" {name_of('duration')}, or simulate with a longer scan"
        )
    if start < 2 * scan:
        raise ConfigError(
            "the step has under two scans; give a longer"
            f" {name_of('duration')} or {name_of('load_time')}"
        )
    if loaded and duration - start < 2 * scan:
        raise ConfigError(
            f"{name_of('load_time')}: the run ends at {duration:g} s; give an earlier time"
        )


def _two_figures(value: float) -> float:
    return float(f"{value:.2g}")
