"""Data from a loop in auto, where the PV drives the MV as well as the MV the PV.

A controller moves the MV against each disturbance, which biases least squares towards the
controller's inverse (Ljung, System Identification, chapter 13). Two methods are free of that bias:
the prediction-error method, which models the disturbance too, and instrumental variables.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from deadtime.control.model import Floats
from deadtime.errors import TuningError
from deadtime.identification.fit.reduce import phase_crossover
from deadtime.identification.fit.samples import Samples
from deadtime.identification.fit.solve import Candidate, refine, sensitivities
from deadtime.identification.hold import sensor_step
from deadtime.identification.record import Record

# The past rows that predict the next. A PID with a filter needs three, and the noise the rest.
_AR_ORDER = 6
# Fewer than _ROWS_EACH rows for each regressor prove nothing; more than _MOST_ROWS add nothing.
_ROWS_EACH, _MOST_ROWS = 4, 50_000
# The MV reacts to the PV if the correlation of their innovations exceeds both of these.
_SIGMAS, _LEAST_CORRELATION = 4.5, 0.1
# Innovations are clipped at this quantile of their size, so that set-point steps do not dominate.
_CLIP = 0.8
# A person moves the MV in fewer than this share of the rows, and a controller in more. An on-off
# controller or a strongly compressed MV therefore passes for a person, and is not checked.
_BY_HAND = 0.2
# A second difference of the PV is a real corner at this many times the usual one.
_CLEAR_CORNER = 2.5
# The disturbance's filter and the plant are fitted alternately, and converge in this many passes.
_PASSES = 3
# Chains of this many equal lags, at doubling time constants, can mimic any set-point response.
_CHAIN = 3


def feedback_only() -> TuningError:
    return TuningError(
        "feedback_only",
        "the MV reacts to the PV, as under a controller, and what the process does cannot be told "
        "from what the controller does",
        "use data with larger set-point changes, and their column, or with moves in manual, "
        "sampled faster than the process",
    )


def moved_by_hand(mv: Floats) -> bool:
    """Whether the MV stands still between steps."""
    return bool(np.count_nonzero(np.diff(mv)) < _BY_HAND * mv.size)


def responds_within_row(record: Record) -> bool:
    """Whether the PV changes course in the same row as the MV steps, as in a slow log.

    Noise that trips an on-off controller does that too, but only by the size of the noise.
    """
    if record.open_loop or record.added is not None or not moved_by_hand(record.mv):
        return False
    curvature, steps = np.diff(record.pv, 2), np.diff(record.mv)[1:]
    # A step that came between two rows shows in both, so only the first row of a move is used.
    alone = (steps != 0) & (np.diff(record.mv)[:-1] == 0) & np.isfinite(curvature + steps)
    if not alone.any():
        return False
    corners = curvature[alone] * np.sign(steps[alone])
    usual = np.quantile(np.abs(curvature[np.isfinite(curvature)]), _CLIP)
    floor = max(usual, sensor_step(record.pv))
    return bool(abs(np.median(corners)) > _CLEAR_CORNER * floor)


def controller_sign(record: Record) -> int:
    """The sign of the process gain that a controller is set for, or 0 if none was at work.

    It is read from how the MV reacts, in the same row or the next, to the PV's innovations. The
    record must have been through `clean`.
    """
    if record.open_loop:
        return 0
    read = np.flatnonzero(np.isfinite(record.pv))[:_MOST_ROWS]
    pv, mv = record.pv[read], record.mv[read]
    if moved_by_hand(mv) or read.size < _ROWS_EACH * (2 * _AR_ORDER + 2):
        return 0
    pvs, mvs = (sliding_window_view((x - x.mean()) / x.std(), _AR_ORDER + 2) for x in (pv, mv))
    past = np.hstack([pvs[:, :_AR_ORDER], mvs[:, :_AR_ORDER], np.ones((len(pvs), 1))])
    coming = np.hstack([pvs[:, [_AR_ORDER]], mvs[:, _AR_ORDER:]])
    innovations = coming - past @ np.linalg.lstsq(past, coming)[0]
    limit = np.quantile(np.abs(innovations), _CLIP, axis=0)
    innovations = np.clip(innovations, -limit, limit)
    innovations -= innovations.mean(axis=0)
    innovations /= np.linalg.norm(innovations, axis=0) + np.finfo(float).tiny
    for correlation in (innovations[:, 0] @ innovations[:, 1:]).tolist():
        if abs(correlation) > max(_SIGMAS / math.sqrt(len(innovations)), _LEAST_CORRELATION):
            return -1 if correlation > 0 else 1
    return 0


def fit_innovations(samples: Samples, start: Candidate) -> Candidate:
    """The prediction-error method, with an autoregressive disturbance."""
    found = start
    for _ in range(_PASSES):
        windows = sliding_window_view(found.residual, _AR_ORDER + 1)
        taps = np.append(-np.linalg.lstsq(windows[:, :-1], windows[:, -1])[0], 1.0)

        def whiten(rows: Floats, taps: Floats = taps) -> Floats:
            return np.asarray(sliding_window_view(rows, taps.size, axis=-1) @ taps)

        found = _refit(samples, found, whiten)
    return found


def fit_above_drift(samples: Samples, start: Candidate) -> Candidate:
    """The fit through a high-pass prefilter, which takes out a load that wanders.

    Such a load has most of its power at low frequencies, where least squares is led by it (Ljung,
    chapter 14). The corner is at the phase crossover, so that the band of control counts most.
    """
    kept = math.exp(-phase_crossover(start.plant) * samples.spacing)
    found = _refit(samples, start, lambda rows: np.asarray(lfilter([1, -1], [1, -kept], rows)))
    # The filter hides the offset and the drift, so those are fitted to what the plant leaves.
    inputs, columns = 1 + found.form.zero, found.form.columns(found.shape, samples.u)
    others = columns[inputs:, samples.seen]
    shift = np.linalg.lstsq(others.T, found.residual)[0]
    gains = found.gains + np.concatenate([np.zeros(inputs), shift])
    return replace(found, gains=gains, residual=found.residual - shift @ others)


def fit_on_set_point(samples: Samples, start: Candidate) -> Candidate | None:
    """Instrumental variables, from the MV that the set point calls for. None if it never moves."""
    if samples.setpoint is None or not np.ptp(samples.setpoint):
        return None
    return fit_on_signal(samples, start, samples.setpoint)


def fit_on_signal(samples: Samples, start: Candidate, signal: Floats) -> Candidate:
    """Instrumental variables, from the part of the MV that a signal from outside explains."""
    change = signal - signal[0]
    responses = [np.ones(change.size), change]
    for lag in 2.0 ** np.arange(math.log2(change.size / _CHAIN)):
        kept, lagged = math.exp(-1 / lag), change
        for _ in range(_CHAIN):
            lagged = lfilter([1 - kept], [1, -kept], lagged)
            responses.append(lagged)
    basis = np.array(responses)
    called_for = np.linalg.lstsq(basis.T, samples.u)[0][1:] @ basis[1:]
    instruments = np.linalg.qr(sensitivities(replace(samples, u=called_for), start).T)[0]
    return _refit(samples, start, lambda rows: rows @ instruments)


def _refit(samples: Samples, start: Candidate, weigh: Callable[[Floats], Floats]) -> Candidate:
    return refine(samples, start.form, start.shape.tolist(), weigh)
