"""The metrics of each loop.

These are nearly all of the page, so their lines are formatted here: prometheus-client takes
about ten times as long over a sample, and that time comes out of the scans' core.
"""

from collections.abc import Callable, Mapping, Sequence
from math import inf, isfinite, nan
from operator import attrgetter

from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric

from deadtime.control.model import Model
from deadtime.daemon.view import LoopView
from deadtime.loop.alarm_table import Alarm
from deadtime.loop.status import MODE_NUMBERS, TUNE_NUMBERS, Snapshot
from deadtime.tuning.result import Margins

Reading = Callable[[Snapshot], float]

# A series for every alarm would nearly double the page, so the others appear only while active.
_ALWAYS_SHOWN = {Alarm.BAD_PV.value: 0, Alarm.RETUNE.value: 0}


def _of_model(read: Callable[[Model], float]) -> Reading:
    return lambda loop: read(model) if (tuning := loop.tuning) and (model := tuning.model) else nan


def _of_margins(read: Callable[[Margins], float | None]) -> Reading:
    def reading(loop: Snapshot) -> float:
        if not (tuning := loop.tuning) or not tuning.margins:
            return nan
        value = read(tuning.margins)
        return inf if value is None else value

    return reading


def _delay_margin(margins: Margins) -> float | None:
    return min((m for m in (margins.delay_rise, margins.delay_fall) if m is not None), default=None)


def _span(limits: tuple[float, float]) -> float:
    return limits[1] - limits[0]


# One number for each loop. A name that ends in _total is a counter.
_NUMBERS: dict[str, tuple[str, Reading]] = {
    "pv": ("The process value; NaN while it is bad.", attrgetter("values.pv")),
    "setpoint": ("The set point.", attrgetter("values.setpoint")),
    "mv": ("The output.", attrgetter("values.mv")),
    "prediction": ("The PV expected one dead time from now.", attrgetter("values.prediction")),
    "disturbance": ("The estimated load, in MV units.", attrgetter("values.disturbance")),
    "mode": (
        "0 manual, 1 auto, 2 autotune, 3 track, 4 hold.",
        lambda loop: MODE_NUMBERS[loop.mode],
    ),
    "pv_span": ("The width of pv_range.", lambda loop: _span(loop.settings.pv_range)),
    "mv_span": ("The width of mv_range.", lambda loop: _span(loop.settings.mv_range)),
    "model_gain": ("The model's gain; per second if it integrates.", _of_model(attrgetter("gain"))),
    "model_lag_seconds": (
        "The sum of the model's time constants.",
        _of_model(lambda model: sum(model.time_constants)),
    ),
    "model_dead_time_seconds": ("The model's dead time.", _of_model(attrgetter("dead_time"))),
    "max_sensitivity": ("Ms on the model.", _of_margins(attrgetter("ms"))),
    "gain_margin": (
        "The gain margin: the factor on the process gain that makes the loop unstable.",
        _of_margins(lambda margins: margins.gain_factors[1]),
    ),
    "delay_margin_seconds": (
        "The delay margin, in the worse direction.",
        _of_margins(_delay_margin),
    ),
    "autotune_state": (
        "0 idle, 1 running, 2 ready, 3 failed.",
        lambda loop: TUNE_NUMBERS[loop.autotune],
    ),
    "integrated_error_total": (
        "The integral of the absolute error in auto, in PV units times seconds.",
        attrgetter("performance.integrated_error"),
    ),
    "mv_travel_total": ("How far the MV has moved in auto.", attrgetter("performance.mv_travel")),
    "auto_seconds_total": ("Time in auto.", attrgetter("performance.seconds_in_auto")),
    "limit_seconds_total": (
        "Time in auto with the MV at a limit.",
        attrgetter("performance.seconds_at_limit"),
    ),
    "oscillation": (
        "The amplitude of a running oscillation, in PV units.",
        attrgetter("performance.oscillation"),
    ),
    "model_error": (
        "The prediction's error after the last set-point change, over the predicted movement.",
        attrgetter("performance.model_error"),
    ),
}

# Several numbers for each loop, told apart by one more label.
_SETS: dict[str, tuple[str, str, Callable[[Snapshot], Mapping[str, float]]]] = {
    "alarm": (
        "1 while the loop has this alarm.",
        "alarm",
        lambda loop: _ALWAYS_SHOWN | dict.fromkeys(loop.alarms, 1),
    ),
    "alarm_shelved": (
        "1 while an operator has shelved this alarm.",
        "alarm",
        lambda loop: dict.fromkeys(loop.shelved, 1),
    ),
    "alarm_limit": (
        "The limit of a process alarm, in PV units.",
        "alarm",
        lambda loop: loop.settings.alarms.limits(),
    ),
    "autotunes_total": ("Autotunes, by outcome.", "outcome", attrgetter("autotune_outcomes")),
    "adaptations_total": (
        "What came of the fits of a loop that learns.",
        "outcome",
        attrgetter("learning_outcomes"),
    ),
}


def loop_families() -> list[Metric]:
    """Empty, and in the order of `loop_lines`."""
    helps = {name: text for name, (text, _) in _NUMBERS.items()}
    helps |= {name: text for name, (text, _, _) in _SETS.items()}
    helps["loop_info"] = "The loop's device, units and controller structure."
    return [
        (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(
            f"deadtime_{name}", text
        )
        for name, text in helps.items()
    ]


def loop_lines(loops: Sequence[tuple[str, LoopView]]) -> list[bytes]:
    """These loops' lines of each family."""
    shown = [(f'{{loop="{_escaped(name)}"', loop.snapshot()) for name, loop in loops]
    families = [
        [
            f"deadtime_{name}{label}}} {x if isfinite(x := read(loop)) else _spelled(x)}\n"
            for label, loop in shown
        ]
        for name, (_, read) in _NUMBERS.items()
    ]
    families += [
        [
            f'deadtime_{name}{label},{key}="{member}"}} {count}\n'
            for label, loop in shown
            for member, count in read(loop).items()
        ]
        for name, (_, key, read) in _SETS.items()
    ]
    devices = (loop.device for _, loop in loops)
    families.append([_info(*each, device) for each, device in zip(shown, devices, strict=True)])
    return ["".join(lines).encode() for lines in families]


def _info(label: str, loop: Snapshot, device: str) -> str:
    settings, tuning = loop.settings, loop.tuning
    structure = (tuning.settings if tuning else settings.controller).structure
    return (
        f'deadtime_loop_info{label},device="{_escaped(device)}",'
        f'unit="{_escaped(settings.unit)}",mv_unit="{_escaped(settings.mv_label)}",'
        f'structure="{structure}"}} 1\n'
    )


def _spelled(not_finite: float) -> str:
    return "+Inf" if not_finite > 0 else "-Inf" if not_finite < 0 else "NaN"


def _escaped(text: str) -> str:
    return text.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")
