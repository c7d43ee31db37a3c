"""Disturbance rejection for a dead time that follows the flow.

A lower flow gives a longer dead time, which needs a lower bandwidth. A tuning stores the bandwidths
for a few flows. The gains for every band of flow are placed from those before the loop runs, so a
change of flow costs a scan only a look-up. The model's gain and lags do not follow the flow.

These designs have only two bandwidths, so they reject loads more slowly than the one for a fixed
dead time. The prediction follows the flow in steps, so a ramp or a sinusoid leaves a small error. A
measured disturbance keeps its fixed lead or lag over the MV.
"""

import math
from collections.abc import Sequence

import numpy as np

from deadtime.control.model import Floats
from deadtime.control.robust.bands import BAND_NUMBERS, BANDS_PER_OCTAVE, STANDSTILL, FlowBands
from deadtime.control.sampling import change_over
from deadtime.tuning.parameters import FlowBandwidths, RobustParameters
from deadtime.tuning.result import Tuning
from deadtime.tuning.robust.limits import Limits
from deadtime.tuning.robust.placement import Placement
from deadtime.tuning.robust.plant import LOAD, Plant
from deadtime.tuning.robust.two_bandwidths import Bandwidths, fastest_bandwidths, poles_for

# Faster than nominal, the dead time is shorter and the nominal bandwidths are safe.
_FLOWS = (STANDSTILL, 1 / 8, 1 / 4, 1 / 2, 1.0)
# The delay has two cells for each scan of dead time, up to this bound on the cost of a scan.
_MOST_CELLS = 48


def bandwidths_by_flow(plant: Plant, limits: Limits) -> tuple[FlowBandwidths, ...]:
    """The bandwidths are in the plant's unit of time."""
    rows = []
    for flow in _FLOWS:
        shape = plant.shape._replace(delay=plant.shape.delay / flow)
        slower = plant.like(shape, shape.time_scale())
        found = fastest_bandwidths(Placement(slower), limits)
        observer, feedback = (each * slower.interval / plant.interval for each in found)
        rows.append(FlowBandwidths(flow, observer, feedback))
    return tuple(rows)


def prepare_for_flow(tuning: Tuning) -> Tuning:
    """An equal tuning that carries its bands of flow, and those of its cautious fall-back.

    This is slow, so the daemon runs it in a worker. The argument is not changed. A tuning that is
    not `robust`, or has no model, comes back as it is.
    """
    if tuning.parameters is None:
        return tuning
    prepared = tuning.model_copy(update={"parameters": tuning.parameters.model_copy()})
    flow_bands(prepared)
    return prepared


def flow_bands(tuning: Tuning) -> FlowBands | None:
    """None if there is no dead time to follow. A tuning that lacks them gets them here, once."""
    model, table, parameters = tuning.as_robust()
    if not (model.dead_time and parameters.shape.delay):
        return None
    return parameters.flow_bands(lambda own: _with_fall_back(own, table.reject_ramp))


def _with_fall_back(parameters: RobustParameters, ramp: bool) -> tuple[FlowBands, FlowBands | None]:
    own = _design(parameters, ramp)
    if parameters.cautious is None:
        return own, None
    # The fall-back rejects only step loads. It has the same cells, so it shares the weights.
    safer = _design(parameters.fallen_back(), ramp=False)
    return own, FlowBands(safer.chain, safer.gains, own.weights)


def _design(parameters: RobustParameters, ramp: bool) -> FlowBands:
    scans, undelayed = parameters.shape.delay, parameters.shape._replace(delay=0.0)
    plant = Plant.sample(undelayed, parameters.time_scale, ramp, parameters.sine_frequency)
    placement = Placement(plant)
    cells = min(math.ceil(2 * scans), _MOST_CELLS)
    gains, weights = [], []
    for number in BAND_NUMBERS:
        octave = number / BANDS_PER_OCTAVE
        transition, effects = _through_the_cells(plant, scans / 2**octave / cells, cells)
        poles = poles_for(plant, [_bandwidths_at(octave, plant, parameters.bandwidths_by_flow)])
        gains.append(np.concatenate(placement.gains(poles, transition)))
        weights.append(effects)
    return FlowBands(plant.chain(), np.array(gains), np.array(weights))


def _through_the_cells(plant: Plant, scans_per_cell: float, cells: int) -> tuple[Floats, Floats]:
    """The transition matrix over all the cells, and the states added by a move in each cell."""
    whole, part = divmod(scans_per_cell, 1)
    one_cell = np.eye(7) + change_over(plant.change, int(whole))
    one_cell += part * plant.change @ one_cell
    transition = np.eye(7)
    # A steady move drives the chain as a steady load does.
    steady = [transition[:LOAD, LOAD]]
    for _ in range(cells):
        transition = one_cell @ transition
        steady.append(transition[:LOAD, LOAD])
    return transition, np.diff(steady, axis=0)


def _bandwidths_at(octave: float, plant: Plant, stored: Sequence[FlowBandwidths]) -> Bandwidths:
    """For a flow of 2 ** `octave`, interpolated on logarithmic scales."""
    octaves, *rows = np.log2(stored).T
    below = max(int(np.searchsorted(octaves, octave, "right")) - 1, 0)
    # A design either leaves a resonance alone or damps it. One in between is worse than both.
    resonances = [math.log2(abs(pole)) for pole in plant.poles if pole.imag]
    ends = [row[below : below + 2] for row in rows]
    if any(min(pair) <= resonance <= max(pair) for pair in ends for resonance in resonances):
        octave = octaves[below]
    observer, feedback = (float(2 ** np.interp(octave, octaves, row)) for row in rows)
    return observer, feedback
