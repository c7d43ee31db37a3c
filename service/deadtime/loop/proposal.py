"""Turns the record of a relay test into a proposed tuning.

The design is checked on the other plants that fit the record about as well as the model. If it is
fragile on one of them it is made more cautious, and if that does not help there is no proposal. Ms
is the peak of the sensitivity function.
"""

import hashlib
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from deadtime.control.model import Floats, Model, Transfer
from deadtime.errors import TuningError
from deadtime.identification.record import Record
from deadtime.loop.preview import respond, scans_to_settle
from deadtime.loop.valve_duty import ValveDuty, valve_duty
from deadtime.schema import Table
from deadtime.tuning.cautions import FRAGILE_MS
from deadtime.tuning.design import design, margins_on
from deadtime.tuning.findings import WORST_MS_IF_UNSTABLE
from deadtime.tuning.result import Findings, Margins, Tuning
from deadtime.tuning.settings import ControllerSettings, RobustSettings, SmithSettings

if TYPE_CHECKING:
    from deadtime.identification.fit.estimate import Fit

# The most points in a curve: about the width of the faceplate's chart in pixels.
_POINTS = 500
MS_ALLOWANCE = 1.5
"""On another plant that fits the record, Ms may be this many times what it is on the model."""
# The Ms to compare with for a tuning that has none of its own: the usual limit of good tuning.
_USUAL_MS = 2.0
# A second design allows for twice the uncertainty, and this much more in case that was near zero.
_MORE_UNCERTAINTY = 0.2


class Proposal(Table):
    id: str
    """Identifies it, so that a command can accept exactly the proposal that was shown."""
    tuning: Tuning
    plausible: tuple[Transfer, ...]
    """Other plants that fit the record. A design at another speed is checked on them."""
    operating_point: tuple[float, float]
    """The PV and the MV at which the process would have rested before the test."""
    quality: dict[str, float]
    uncertainty: dict[str, float]
    warnings: tuple[str, ...]
    present_margins: Margins | None
    """The margins of the tuning in use, on the new model."""
    valve_duty: ValveDuty
    test: dict[str, list[float | None]]
    response: dict[str, Any]
    provisional: bool = False
    """Whether the test should go on if it can, to confirm a disturbance that the fit relies on."""

    def summary(self) -> dict[str, Any]:
        tuning = self.tuning
        return {
            "id": self.id,
            "model": tuning.model.as_table() if tuning.model else None,
            "controller": tuning.resolved,
            "margins": margins_table(tuning.margins),
            "present_margins": margins_table(self.present_margins),
            "warnings": [*self.warnings, *tuning.warnings],
            "quality": self.quality,
            "uncertainty": self.uncertainty,
        }

    def curves(self) -> dict[str, Any]:
        return {"test": self.test, "response": self.response}


def propose(record: Record, settings: ControllerSettings, present: Tuning | None) -> Proposal:
    """Fit the record and design for the model, or raise a TuningError."""
    from deadtime.identification.fit.estimate import fit  # brings in most of scipy

    smith_lags = (1 if settings.td == 0 else 2) if isinstance(settings, SmithSettings) else None
    found = fit(record, smith_lags)
    scan = record.loop_scan or record.scan
    if record.added is not None and present and sign_of(present) * found.model.gain < 0:
        raise TuningError(
            "uncertain",
            "the best model's gain does not have the sign that the running controller is set for",
            "raise the amplitude, or test with the loop open",
        )
    warnings = found.warnings
    if found.unstable:
        tuning = _design_for_unstable(found, found.unstable, settings, scan)
        warnings = (*warnings, *_cautions_for_unstable(found, found.unstable, tuning))
    else:
        tuning = _design(found, settings, scan)
    times = np.arange(record.pv.size, dtype=np.float64) * record.scan
    duty = valve_duty(found.model, tuning, record.pv, found.quality["rms_error"])
    findings = Findings(
        pv_noise=duty.pv_noise,
        sensor_step=duty.sensor_step,
        r_squared=found.quality["r_squared"],
        gain_error=found.uncertainty["gain"],
        dead_time_error=found.uncertainty["dead_time"],
        unstable=found.unstable,
    )
    return Proposal(
        id=hashlib.sha256(record.pv.tobytes() + tuning.model_dump_json().encode()).hexdigest()[:16],
        tuning=tuning.model_copy(update={"findings": findings}),
        plausible=found.plausible,
        operating_point=found.operating_point,
        quality=found.quality,
        uncertainty=found.uncertainty,
        warnings=warnings,
        present_margins=margins_on(present, found.model.transfer()) if present else None,
        valve_duty=duty,
        test=_thinned(time=times, pv=record.pv, mv=record.mv, fit=found.fitted),
        response=_preview(found.model, tuning, present),
        provisional=found.provisional,
    )


def margins_table(margins: Margins | None) -> dict[str, Any] | None:
    return margins.model_dump(mode="json") if margins else None


def sign_of(tuning: Tuning) -> int:
    """The sign of the process gain that this tuning assumes."""
    return 1 if (tuning.model.gain if tuning.model else tuning.resolved["kp"]) > 0 else -1


def _design(found: "Fit", settings: ControllerSettings, scan: float) -> Tuning:
    """A design that is also robust on the other plants that fit the record."""
    uncertainty = found.uncertainty["response"]
    wider = min(2 * uncertainty + _MORE_UNCERTAINTY, 1.0)
    for allowed, tolerable in ((uncertainty, 0.0), (wider, FRAGILE_MS)):
        tuning = design(found.model, settings, scan, allowed, found.sample_period)
        own = tuning.margins.ms if tuning.margins else None
        worst = max(margins_on(tuning, plant).ms or math.inf for plant in found.plausible)
        if worst <= max(MS_ALLOWANCE * (own or _USUAL_MS), tolerable):
            return tuning
    raise TuningError(
        "uncertain",
        "the controller would be fragile on a process that fits the test as well as the model does",
        "test again with a larger amplitude, or choose slower controller settings",
    )


def _design_for_unstable(
    found: "Fit", plant: Transfer, settings: ControllerSettings, scan: float
) -> Tuning:
    """A design that holds an unstable process.

    Caution lowers the controller's gain, which can lose such a process. So `fall_back` is off, and
    the second attempt allows for no uncertainty.
    """
    if isinstance(settings, RobustSettings):
        settings = settings.model_copy(update={"fall_back": False})
    for allowed in (found.uncertainty["response"], 0.0):
        tuning = design(found.model, settings, scan, allowed, found.sample_period)
        worst = max(margins_on(tuning, each).ms or math.inf for each in (plant, *found.plausible))
        if worst <= WORST_MS_IF_UNSTABLE:
            return tuning
    raise TuningError(
        "unstable",
        "the process seems to be unstable, and these controller settings would not hold it safely",
        "keep the tuning in use, or choose quicker settings and test again",
    )


def _cautions_for_unstable(found: "Fit", plant: Transfer, tuning: Tuning) -> Iterator[str]:
    margins = margins_on(tuning, plant)
    yield (
        f"on the unstable process Ms is {margins.ms:.1f}, and control is lost below "
        f"{margins.gain_factors[0]:.0%} of this gain; keep fall_back off, and do not leave the "
        "loop in manual"
    )
    if not isinstance(tuning.settings, RobustSettings):
        usual = design(
            found.model, RobustSettings(), tuning.scan, tuning.uncertainty, found.sample_period
        )
        if (margins_on(usual, plant).ms or math.inf) > WORST_MS_IF_UNSTABLE:
            yield "structure 'robust' would not hold this process safely; keep this structure"


def _preview(model: Model, proposed: Tuning, present: Tuning | None) -> dict[str, Any]:
    """The PV after a unit step of the set point and of the load, on the new model."""

    def steps(tuning: Tuning) -> dict[str, list[float | None]]:
        return _thinned(
            setpoint=respond(model, tuning, setpoint=1.0).pv,
            load=respond(model, tuning, load=1.0).pv,
        )

    scans = scans_to_settle(model, proposed.scan)
    return {
        **_thinned(time=np.arange(scans, dtype=np.float64) * proposed.scan),
        "proposed": steps(proposed),
        "present": steps(present) if present else None,
    }


def _thinned(**series: Floats) -> dict[str, list[float | None]]:
    return {
        name: [
            value if math.isfinite(value) else None
            for value in values[:: -(-values.size // _POINTS)].tolist()
        ]
        for name, values in series.items()
    }
