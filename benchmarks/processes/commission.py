"""One autotune for each loop of a process, through the public `Loop`."""

from collections.abc import Mapping
from typing import Any

from benchmarks.processes.process import Process, Wiring
from benchmarks.processes.rig import Rig
from deadtime import Loop

# An operator does not accept a proposal in the same scan in which it appears.
_SCANS_PER_LOOK = 5


class NotTunedError(Exception):
    """Its text is the autotune's code."""


def commission(
    process: Process, controller: Mapping[str, Any], extra: Mapping[str, Any] | None = None
) -> tuple[Rig, float]:
    """The tuned loops, inner first, and the seconds that their tests took."""
    loops = [_loop(process, wiring, controller, extra or {}) for wiring in process.loops]
    rig, scans = Rig(process, loops), 0
    rig.run()
    for index, (loop, wiring) in enumerate(zip(loops, process.loops, strict=True)):
        if process.unstable:
            rig.close(index)
        rig.run(rig.scans(wiring.settling * (2 if index or process.unstable else 0.5)))
        loop.start_autotune(wiring.amplitude, wiring.max_deviation, closed_loop=process.unstable)
        while (test := loop.status()["autotune"])["state"] == "running":
            rig.run(_SCANS_PER_LOOK)
            scans += _SCANS_PER_LOOK
        if test["state"] != "ready":
            raise NotTunedError(test["code"])
        loop.accept_autotune()
        if process.unstable:
            # The cautious tuning might not stabilise an unstable process.
            loop.set_controller({"fall_back": False, **controller})
        if not process.starts_cold:
            rig.close(index)
    return rig, scans * process.scan


def _loop(
    process: Process, wiring: Wiring, controller: Mapping[str, Any], extra: Mapping[str, Any]
) -> Loop:
    if process.unstable and wiring.pi:
        controller = {"structure": "pid", "kp": wiring.pi[0], "ti": wiring.pi[1]}
    table = {
        "scan": process.scan,
        "pv_range": wiring.pv_range,
        "mv_range": wiring.mv_range,
        "controller": dict(controller),
        **extra,
    }
    return Loop.from_dict(table | ({"flow": "flow"} if process.has_flow_tag else {}), wiring.mv)
