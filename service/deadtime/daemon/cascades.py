"""Joins the running loops of a cascade. They may differ in device and scan, and reload apart."""

import weakref
from collections.abc import Mapping, Sequence

from deadtime.config.tables import Config, LoopConfig
from deadtime.daemon import plc_commands
from deadtime.daemon.running_loop import RunningLoop
from deadtime.loop.cascade import Cascade

MEASURED = ("pv", "disturbance", "flow")


def step_order(loop: LoopConfig, config: Config) -> int:
    """Loops with an MV tag come first, and then those of cascades from the outermost inwards."""
    if not loop.output_to:
        return 0
    return 1 + (step_order(config.loops[loop.driven_by], config) if loop.driven_by else 0)


def couple(outer: RunningLoop, inner: RunningLoop) -> None:
    if outer.inner is not inner:
        outer.inner, inner.outer = inner, weakref.ref(outer)
        if not inner.has_scanned:
            _cascade(outer).resume()


def step_outer(
    loop: RunningLoop, places: Mapping[str, int], values: Sequence[float], time: float
) -> None:
    """Scan an outer loop. `places` gives the position of each of its tags among the `values`."""
    cascade = _cascade(loop)
    disturbance, flow = (values[places[role]] if role in places else None for role in MEASURED[1:])
    plc_commands.read_setpoint_and_operating_point(loop, places, values, time)
    cascade.read(values[places["pv"]], disturbance, flow)
    plc_commands.obey_bits(loop, places, values)
    if (mv := loop.withhold_until_stored(loop.core.compute())) is not None:
        cascade.write(mv)
    loop.flush()


def watch_inner(loop: RunningLoop) -> None:
    outer = loop.outer and loop.outer()
    if outer and not outer.retired:
        _cascade(outer).watch_inner()
        outer.flush()


def is_healthy(loop: RunningLoop) -> bool:
    """An inner loop is of no use to the PLC while its outer loop cannot control."""
    outer = loop.outer and loop.outer()
    if not outer or not loop.core.healthy:
        return loop.core.healthy
    # A slow outer loop that has just been reloaded waits for its next scan, and counts as healthy.
    is_new = outer.has_run and not outer.has_scanned and not outer.core.alarms.active
    return is_new or is_healthy(outer)


def _cascade(outer: RunningLoop) -> Cascade:
    inner = outer.inner
    assert inner is not None
    return Cascade(outer.core, inner.core, inner.name, inner_is_run=not inner.retired)
