"""What a tuning will do on a model: its step responses, their indices, and curves to draw."""

import math
from typing import Any, NamedTuple

import numpy as np

from deadtime.control.model import Floats, Model
from deadtime.loop.preview import Response, respond
from deadtime.loop.settings import LoopSettings
from deadtime.loop.valve_duty import STEP, valve_duty_under
from deadtime.simulation.indices import after_load, after_step
from deadtime.tuning.design import margins_on
from deadtime.tuning.result import Tuning

Json = dict[str, Any]

# As a share of the PV's span, where no test has measured it: that of a good transmitter.
_ASSUMED_NOISE = 0.001
# A slow or fallen-back tuning takes up to this many times as long to settle as a quick one.
_LONGER_RUN = 4
# The curves end at this many times the longest settling time.
_AFTER_SETTLING = 1.15
# A curve has at most this many points, which is enough for a small chart.
_POINTS = 300


class Prediction(NamedTuple):
    """One tuning on a model, for steps of `STEP` of the PV's span and of the MV's range."""

    figures: Json
    setpoint: Response
    load: Response


def predict(settings: LoopSettings, model: Model, tuning: Tuning, basis: Tuning) -> Prediction:
    """The responses of `tuning` on `model`. `basis` is that model's design, with its findings."""
    sizes, scan = step_sizes(settings, basis), tuning.scan
    margins = margins_on(tuning, model.transfer())
    setpoint = respond(model, tuning, setpoint=sizes["setpoint_step"], patience=_LONGER_RUN)
    load = respond(model, tuning, load=sizes["load_step"], patience=_LONGER_RUN)
    figures: Json = {"controller": tuning.resolved, "margins": margins.model_dump(mode="json")}
    if basis.findings and basis.findings.unstable:
        unstable = margins_on(tuning, basis.findings.unstable)
        figures["margins_if_unstable"] = unstable.model_dump(mode="json")
    if margins.stable:
        sensor_step = basis.findings.sensor_step if basis.findings else 0.0
        duty = valve_duty_under(model, tuning, sizes["pv_noise"], sensor_step)
        step, moves = sizes["setpoint_step"], np.diff(setpoint.mv, prepend=0.0)
        figures |= {
            "setpoint": after_step(step - setpoint.pv, moves, scan, step),
            "load": after_load(-load.pv, np.diff(load.mv, prepend=0.0), scan),
            "kick": duty.kick_gain * step,
            "mv_noise": duty.mv_noise,
            "noise_travel": duty.noise_travel,
            "warnings": [*tuning.warnings, *duty.warnings(settings, tuning)],
        }
    return Prediction(figures, setpoint, load)


def step_sizes(settings: LoopSettings, tuning: Tuning) -> Json:
    """The steps and the noise of a prediction, in the units of the PV and the MV."""
    span = settings.pv_range[1] - settings.pv_range[0]
    return {
        "setpoint_step": STEP * span,
        "load_step": STEP * (settings.mv_range[1] - settings.mv_range[0]),
        "pv_noise": tuning.findings.pv_noise if tuning.findings else _ASSUMED_NOISE * span,
        "noise_measured": tuning.findings is not None,
    }


def curves(predictions: list[Prediction], scan: float) -> tuple[list[float], list[Json]]:
    """A time axis in seconds, from just before the step, and each prediction's four curves."""
    longest = min(each.load.mv.size for each in predictions)
    settled = [
        each.figures[event]["settling_time"] or math.inf
        for each in predictions
        for event in ("setpoint", "load")
        if event in each.figures
    ]
    scans = math.ceil(min(_AFTER_SETTLING * max(settled, default=math.inf) / scan + 2, longest))
    stride = math.ceil(scans / _POINTS)
    scans -= scans % stride

    def thinned(values: Floats) -> list[float | None]:
        """Keep the largest deviation in each stride, so that a kick of one scan still shows."""
        rows = values[:scans].reshape(-1, stride)
        peaks = rows[np.arange(len(rows)), np.argmax(np.abs(rows), axis=1)]
        return [0.0, *(float(f"{v:.4g}") if math.isfinite(v) else None for v in peaks)]

    time = [-0.03 * scans * scan, *(np.arange(0, scans, stride) * scan).tolist()]
    return time, [
        {
            event: {"pv": thinned(response.pv), "mv": thinned(response.mv)}
            for event, response in (("setpoint", each.setpoint), ("load", each.load))
        }
        for each in predictions
    ]
