"""A seeded storm: faults that overlap, and an operator who keeps the loops busy meanwhile."""

import asyncio
import math
from random import Random

from deadtime.daemon.commands import Retune, RollBack
from deadtime.loop.alarm_commands import Acknowledge
from deadtime.loop.commands import (
    AbortTest,
    AcceptLearnt,
    AcceptProposal,
    SelectMode,
    SetMv,
    SetSetpoint,
    StartTest,
)
from tests.simulated.faults import FAULTS
from tests.simulated.plc import MODEL, Habits
from tests.simulated.world import loop_table, outer_table, until

FAULTS_PER_SEED = 100
_SECONDS_BETWEEN_FAULTS = 7.0
_SECONDS_BETWEEN_COMMANDS = 3.0
_CONTROLLERS = ({}, {"max_sensitivity": 1.4}, {"structure": "smith"}, {"structure": "pid"})


def build(world):
    """Three loops, which between them have every kind of tag, and often a cascade."""
    pick = world.random.choice
    loops = {
        "A": loop_table("A", ("applied_mv", "permit", "health", "mode_status", "auto_request")),
        "B": loop_table("B", ("health", "auto_request", "tune_trigger"), mv_range=[5, 95]),
        "C": loop_table(
            "C",
            ("setpoint", "applied_mv", "disturbance", "flow"),
            scan=pick([1.0, 2.0]),
            disturbance_model=MODEL,
            nominal_flow=1.0,
        ),
    }
    loops[pick("ABC")]["safe_mv"] = 20.0
    loops[pick("ABC")]["mv_rate"] = pick([1.5, 4.0])
    if world.seed % 2:
        _let_it_change(loops, Random(world.seed).choice)
    habits = {
        name: Habits(pick([0, 0, 0.1, 1.0]), pick([0, 0, 0, 1.2, 2.2]), "permit" in table)
        for name, table in loops.items()
    }
    if world.random.random() < 0.4:
        loops["O"] = outer_table("O", "A", ["health"], scan=pick([1.0, 2.0]), mv_range=[0, 100])
    world.build(loops, habits)
    world.tell(f"the PLC's habits are {habits}")


def _let_it_change(loops, pick):
    """B gets a schedule whose ends are wrong either way, and all three learn."""
    points = [{"at": at, "model": MODEL | {"gain": gain}} for at, gain in ((30, 0.8), (70, 1.3))]
    loops["B"]["schedule"] = {"by": pick(["pv", "setpoint", "mv"]), "points": points}
    for table in loops.values():
        table["adapt"] = pick(["propose", "apply", "apply"])


async def storm(world, faults):
    """Gives the number of scans that were checked."""
    build(world)
    host, random = world.start(), world.random
    # No relay test gets to its end in a storm, so now and then one is run before it.
    if random.random() < 0.25:
        await asyncio.sleep(10)
        await tune(world, host, random.choice("ABC"))
    async with asyncio.TaskGroup() as group:
        helpers = [group.create_task(each(world, group)) for each in (_operate, _restart)]
        for _ in range(faults):
            await asyncio.sleep(random.expovariate(1 / _SECONDS_BETWEEN_FAULTS))
            (fault,) = random.choices(list(FAULTS), FAULTS.values())
            group.create_task(fault(world))
        helpers[0].cancel()
        await until(lambda: not world.conditions)
        await asyncio.sleep(35)
        helpers[1].cancel()
    await _calm(world)
    return world.inspector.scans


async def tune(world, host, name):
    await world.command(host, name, StartTest())
    await until(lambda: host.daemon.loops[name].snapshot().autotune != "running")


async def _restart(world, _group):
    """Start a daemon whenever none is running, as systemd would."""
    while True:
        await asyncio.sleep(world.random.uniform(0.5, 4))
        if not (world.alive or world.has("no restart")):
            world.start()


async def _operate(world, group):
    random = world.random
    while True:
        await asyncio.sleep(random.expovariate(1 / _SECONDS_BETWEEN_COMMANDS))
        name = random.choice(list(world.loops))
        station = world.plc[name]
        station.hand_back = True
        hosts = [host for host in world.alive if host.daemon and host.running]
        if not hosts or random.random() < 0.15:
            _work_the_plc(world, name, station)
            continue
        host = max(hosts, key=lambda host: host.daemon.ready + random.random() * 1.2)
        status = host.daemon.loops[name].status() if name in host.daemon.loops else None
        group.create_task(world.command(host, name, _command(random, status)))


def _work_the_plc(world, name, station):
    random, tags = world.random, station.tags
    role = random.choice(["auto_request", "auto_request", "tune_trigger", "setpoint", "load"])
    if role == "load":
        station.load, tags["disturbance"] = random.uniform(-4, 4), random.uniform(-3, 3)
    elif role == "setpoint":
        tags[role] = random.uniform(44, 56)
    else:
        tags[role] = 1 - tags[role]
    world.tell(f"{name}: the PLC changes {role} to {tags.get(role, station.load):.4g}")


def _command(random, status):
    """Mostly one that suits the mode."""
    setpoint = (status and status["setpoint"]) or 50.0
    anytime = {
        SelectMode("manual"): 1,
        SelectMode("auto"): 1,
        SetMv(random.uniform(25, 60)): 1,
        SetSetpoint(random.uniform(44, 56)): 1,
        SetSetpoint(setpoint + 1e-6): 0.5,
        Acknowledge(): 0.7,
        StartTest(): 1,
        StartTest(closed_loop=True): 0.7,
        AbortTest(): 0.3,
        RollBack(random.randint(1, 4)): 0.5,
    }
    requests, weights = [*anytime, Retune(random.choice(_CONTROLLERS))], [*anytime.values(), 1]
    if status and status["autotune"]["state"] == "ready":
        return AcceptProposal()
    if status and status["adaptation"] and status["adaptation"]["proposal"]:
        return AcceptLearnt()
    if status and status["mode"] == "manual":
        weights[1:3] = 9, 4
    if status and status["mode"] in ("auto", "autotune"):
        weights[0] = 0.5
    return random.choices(requests, weights)[0]


async def _calm(world):
    """With the faults over, every loop must control again."""
    world.tell("the storm is over")
    for host in world.alive[1:]:
        await host.stop()
    host = world.alive[0] if world.alive else world.start()
    await asyncio.sleep(15)
    for name in world.loops:
        world.plc[name].tags["setpoint"] = 52.0
        world.plc[name].hand_back = True
        await asyncio.sleep(3)
        for request in (SelectMode("manual"), AbortTest(), SetMv(40.0), Retune({})):
            await world.command(host, name, request)
    await asyncio.sleep(50)
    for name in world.loops:
        for request in (SelectMode("auto"), SetSetpoint(52.0), Acknowledge()):
            await world.command(host, name, request)
        await asyncio.sleep(3)
    await asyncio.sleep(120)
    for name in world.loops:
        status = host.daemon.loops[name].status()
        alarms = set(status["alarms"]) - (
            {"retune", "fallback"} if world.plc[name].habits.step else set()
        )
        if (
            status["mode"] != "auto"
            or alarms
            or not math.isclose(status["pv"], status["setpoint"], abs_tol=1.5)
        ):
            world.fail(16, f"{name} does not control again: {status['mode']}, {alarms}", name)
    await host.stop()
