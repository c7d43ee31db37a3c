"""Single incidents, scripted. The rules are checked throughout, and each test adds the outcome."""

import asyncio
import functools

import pytest

from deadtime.daemon.commands import Retune, RollBack
from deadtime.errors import BadValueError, ConfigError
from deadtime.loop.alarm_commands import Acknowledge
from deadtime.loop.commands import (
    AbortTest,
    AcceptProposal,
    SelectMode,
    SetMv,
    SetSetpoint,
    StartTest,
)
from deadtime.tuning.robust import flow
from tests.simulated.campaign import tune
from tests.simulated.plc import MODEL, PLC, Habits
from tests.simulated.world import loop_table, simulate, until

AUTO, MANUAL = SelectMode("auto"), SelectMode("manual")
HAND_OVER = ("applied_mv", "permit", "health")
wait = asyncio.sleep


class Shift:
    """One loop, A, and the daemon that runs it."""

    def __init__(self, world):
        self.world = world

    async def begin(self, tags=(), habits=None, **settings):
        self.world.build({"A": loop_table("A", tags, **settings)}, habits and {"A": habits})
        self.table = self.world.loops["A"]
        await self.start()

    async def start(self, state="state"):
        self.host = self.world.start(state)
        await wait(7)

    async def do(self, *requests):
        for request in requests:
            assert await self.world.command(self.host, "A", request) == "done"

    async def into_test(self):
        start = self.plc.mv
        await self.do(StartTest())
        await until(lambda: abs(self.plc.mv - start) > 2)

    def set_at_plc(self, mv):
        self.plc.set_mv(self.world.now(), mv, PLC)

    @property
    def plc(self):
        return self.world.plc["A"]

    @property
    def status(self):
        return self.host.daemon.loops["A"].status()

    @property
    def shown(self):
        return self.status["mode"], self.status["alarms"]


def incident(scenario):
    @functools.wraps(scenario)
    def test(shift, **arguments):
        simulate(lambda world: scenario(Shift(world), **arguments))

    return test


@pytest.fixture
def shift():
    """Stands for the argument that `incident` fills in."""


@incident
async def test_busy_replies_raise_an_alarm_and_let_the_plc_fall_back(shift):
    await shift.begin(HAND_OVER)
    await shift.do(AUTO, SetSetpoint(55))
    with shift.world.under("busy", "A", "mv"):
        await wait(4)
        assert (shift.shown, shift.plc.tags["health"]) == (("auto", ["write_refused"]), 0)
        await wait(16)
        assert not shift.plc.permit


@incident
async def test_control_goes_on_when_the_plc_is_busy_no_more(shift):
    await shift.begin(["health"])
    await shift.do(AUTO, SetSetpoint(55))
    await shift.world.suffer(8, "busy")
    await wait(60)
    assert (shift.shown, shift.plc.tags["health"]) == (("auto", []), 1)
    assert shift.plc.pv == pytest.approx(55, abs=0.1)


@pytest.mark.parametrize(("seconds", "mv", "alarms"), [(1.2, 10, []), (9, 40, ["write_refused"])])
@incident
async def test_an_operators_mv_lands_or_an_alarm_says_that_it_did_not(shift, seconds, mv, alarms):
    await shift.begin()
    busy = asyncio.create_task(shift.world.suffer(seconds, "busy", "A", "mv"))
    await shift.do(SetMv(10))
    await busy
    await wait(10)
    assert (shift.plc.mv, shift.status["mv"], shift.status["alarms"]) == (mv, mv, alarms)


@pytest.mark.parametrize("habits", [Habits(step=0.1), Habits(step=1.0), Habits(step=0.1, lag=1.5)])
@incident
async def test_a_device_that_rounds_its_mv_is_controlled_after_a_test_and_a_drop(shift, habits):
    await shift.begin(habits=habits, mv_range=[20, 70])
    await shift.do(AUTO, SetSetpoint(53.37))
    await wait(40)
    await shift.into_test()
    await shift.do(AbortTest(), SetSetpoint(47.77))
    await wait(6)
    await shift.world.suffer(1, "link down")
    await wait(60)
    assert shift.status["mode"] == "auto"
    assert shift.plc.pv == pytest.approx(47.77, abs=0.6)


@pytest.mark.parametrize("role", ["applied_mv", "disturbance"])
@incident
async def test_one_fault_code_moves_nothing(shift, role):
    await shift.begin(["applied_mv", "disturbance"], disturbance_model=MODEL)
    await shift.do(AUTO)
    await shift.world.suffer(1, "sentinel", "A", role)
    assert shift.status["alarms"] in (["bad_tag"], ["bad_disturbance"])
    for _ in range(20):
        await wait(1)
        assert shift.plc.mv == pytest.approx(40, abs=0.5)
    assert shift.shown == ("auto", [])


@pytest.mark.parametrize("away", ["link", "daemon"])
@incident
async def test_auto_request_that_falls_unseen_means_manual(shift, away):
    await shift.begin(["auto_request"])
    shift.plc.tags["auto_request"] = 1.0
    await wait(3)
    assert shift.status["mode"] == "auto"
    with shift.world.under("link down"):
        if away == "daemon":
            shift.host.kill()
        await wait(2)
        shift.plc.tags["auto_request"] = 0.0
    await (shift.start() if away == "daemon" else wait(5))
    assert shift.shown == ("manual", [])


@incident
async def test_a_valve_that_is_shut_with_auto_request_stays_shut(shift):
    await shift.begin(["auto_request"])
    shift.plc.tags["auto_request"] = 1.0
    await wait(3)
    shift.plc.tags["auto_request"] = 0.0
    shift.set_at_plc(0.0)
    await wait(5)
    assert (shift.plc.mv, shift.shown) == (0, ("manual", []))


@pytest.mark.parametrize("source", ["operator", "PLC"])
@incident
async def test_manual_is_taken_while_a_reload_designs(shift, source):
    await shift.begin(["auto_request"])
    shift.plc.tags["auto_request"] = 1.0
    await wait(3)
    shift.table["controller"] = {"max_sensitivity": 1.4}
    with shift.world.under("slow workers"):
        reloading = asyncio.create_task(shift.world.reload(shift.host))
        await wait(0.5)
        if source == "PLC":
            shift.plc.tags["auto_request"] = 0.0
        else:
            await shift.do(MANUAL)
        await wait(1.1)
        assert (shift.status["mode"], reloading.done()) == ("manual", False)
        await reloading
    await wait(3)
    assert (shift.shown, shift.status["controller"]["max_sensitivity"]) == (("manual", []), 1.4)


@incident
async def test_manual_that_is_sent_while_the_daemon_starts_comes_before_any_write(shift):
    await shift.begin()
    await shift.do(AUTO, SetSetpoint(60))
    shift.host.kill()
    held, shift.table["controller"] = shift.plc.mv, {"max_sensitivity": 1.4}
    shift.host = shift.world.start()
    await wait(0.1)
    await shift.do(MANUAL)
    await wait(15)
    assert (shift.plc.mv, shift.shown) == (held, ("manual", []))


@pytest.mark.parametrize("seconds", [2, 30 * 86400])
@pytest.mark.parametrize(("by_hand", "mv"), [(0.0, 0.0), (None, 40.0)])
@incident
async def test_after_a_crash_a_test_restores_only_over_its_own_mv(shift, seconds, by_hand, mv):
    await shift.begin()
    await shift.into_test()
    shift.host.kill()
    if by_hand is not None:
        shift.set_at_plc(by_hand)
    shift.world.epoch += seconds
    await shift.start()
    assert (shift.plc.mv, shift.shown) == (
        mv,
        ("manual", [] if by_hand is None else ["mv_changed"]),
    )


@incident
async def test_a_retune_does_not_bump_when_the_setpoint_moves_by_next_to_nothing(shift):
    await shift.begin(controller={"response_time": 40})
    await shift.do(AUTO, SetSetpoint(70))
    await wait(5.2)
    await shift.do(Retune({"response_time": 3}))
    held = shift.plc.mv
    await shift.do(SetSetpoint(70 + 1e-6))
    scans = shift.world.inspector.scans
    await until(lambda: shift.world.inspector.scans > scans)
    assert shift.plc.mv == pytest.approx(held, abs=1e-3)


@incident
async def test_a_brief_take_over_leaves_an_alarm(shift):
    await shift.begin(HAND_OVER)
    await shift.do(AUTO, SetSetpoint(70))
    await wait(3)
    shift.plc.local_mv, shift.plc.take_over = shift.plc.mv, True
    await wait(1.5)
    shift.plc.take_over, shift.plc.hand_back = False, True
    await wait(3)
    assert shift.shown == ("manual", ["taken_over"])


@incident
async def test_a_latched_alarm_outlives_a_reload_a_stop_and_a_crash(shift):
    await shift.begin()
    await shift.do(AUTO)
    await shift.world.suffer(25, "link down")
    await wait(3)
    text = shift.status["alarm_details"]["interrupted"]
    for edit in ({"description": "new"}, {"pv_range": [0, 120]}):
        shift.table.update(edit)
        await shift.world.reload(shift.host)
    await shift.host.stop()
    await shift.start()
    shift.host.kill()
    await shift.start()
    assert shift.status["alarm_details"] == {"interrupted": text}
    await shift.do(Acknowledge())
    shift.host.kill()
    await shift.start()
    assert shift.shown == ("manual", [])


@incident
async def test_a_worker_that_dies_in_a_reload_does_not_cost_the_tuned_model(shift):
    await shift.begin(model=MODEL | {"gain": 1.1})
    await tune(shift.world, shift.host, "A")
    await shift.do(AcceptProposal(), AUTO)
    tuned, run = shift.status["model"], type(shift.host.daemon._designs).run
    shift.table["controller"] = {"max_sensitivity": 1.4}

    async def die_on_the_tuned_model(job):
        with shift.world.under("workers die" if job.source.model.gain != 1.1 else "all is well"):
            return await run(shift.host.daemon._designs, job)

    shift.host.daemon._designs.run = die_on_the_tuned_model
    assert isinstance(await shift.world.reload(shift.host), ConfigError)
    await wait(3)
    assert (shift.status["model"], shift.shown) == (tuned, ("auto", []))
    assert "worker process died" in shift.host.daemon.alarms["reload"]


@incident
async def test_a_standby_whose_workers_fail_does_not_overwrite_the_stored_tunings(shift):
    await shift.begin(["flow"], nominal_flow=1.0)
    first = shift.host
    await shift.start()
    await shift.world.command(first, "A", Retune({"max_sensitivity": 1.4}))
    first.kill()
    await shift.world.suffer(10, "workers die")
    await wait(10)
    assert shift.status["controller"]["max_sensitivity"] == 1.4
    assert "storage" not in shift.host.daemon.alarms


@incident
async def test_a_standby_with_its_own_state_says_that_it_has_taken_over(shift):
    await shift.begin()
    await shift.do(AUTO)
    first = shift.host
    await shift.start("standby")
    first.kill()
    await wait(8)
    assert shift.shown == ("manual", ["interrupted"])


@incident
async def test_a_standby_does_not_take_over_a_plc_that_is_only_busy(shift):
    await shift.begin()
    await shift.do(AUTO)
    first = shift.host
    await shift.start("standby")
    await shift.world.suffer(10, "busy")
    await wait(10)
    ready = [host.daemon.ready for host in (first, shift.host)]
    assert sorted(ready) == [False, True]


@incident
async def test_a_roll_back_to_a_structure_that_ignores_the_flow_is_refused(shift):
    await shift.begin(controller={"structure": "smith"})
    shift.table |= {"flow": "ns=2;s=A.flow", "nominal_flow": 1.0, "controller": {}}
    await shift.world.reload(shift.host)
    await wait(3)
    refusal = await shift.world.command(shift.host, "A", RollBack(1))
    assert isinstance(refusal, BadValueError)
    assert "no use for flow" in str(refusal)
    assert shift.status["controller"]["structure"] == "robust"


@incident
async def test_no_band_of_flow_is_designed_on_the_scan_path(shift, monkeypatch):
    design, by_whom = flow._design, []

    def noted(*arguments, **options):
        by_whom.append(asyncio.current_task().get_name())
        return design(*arguments, **options)

    monkeypatch.setattr(flow, "_design", noted)
    await shift.begin(["flow"], nominal_flow=1.0, model=MODEL | {"gain": 1.01})
    await shift.do(AUTO, Retune({"max_sensitivity": 1.4}), RollBack(1))
    shift.host.kill()
    await shift.start()
    for speed in (0.2, 0.5, 2.5):
        shift.plc.tags["flow"] = speed
        await wait(3)
    assert shift.status["mode"] == "auto"
    assert by_whom
    assert not [name for name in by_whom if name.startswith("plc every")]


@incident
async def test_a_reboot_between_two_scans_is_told_from_an_idle_time_out(shift):
    await shift.begin()
    await shift.do(AUTO, SetSetpoint(55))
    with shift.world.under("idle connections are closed"):
        await wait(30)
        assert shift.shown == ("auto", [])
        shift.world.plc.reboot()
        await wait(3)
    assert (shift.plc.mv, shift.shown) == (0, ("manual", ["mv_changed"]))


@incident
async def test_an_mv_is_answered_after_its_write_whenever_it_comes(shift):
    await shift.begin(["health"])
    for count in range(40):
        await shift.do(SetMv(30 + count))
        assert shift.plc.mv == 30 + count
        await wait(0.96 + count / 1000)


@incident
async def test_the_smoothing_of_quick_setpoint_changes_gives_no_bump_after_a_hold(shift):
    await shift.begin()
    await shift.do(AUTO)
    for setpoint in (52, 53, 52, 53, 52, 55):
        await wait(1)
        await shift.do(SetSetpoint(setpoint))
    await wait(1)
    await shift.world.suffer(10, "sentinel", "A", "pv")
    held, scans = shift.plc.mv, shift.world.inspector.scans
    await until(lambda: shift.world.inspector.scans > scans)
    assert (shift.shown, shift.plc.mv) == (("auto", []), held)


@incident
async def test_a_plc_that_rounds_its_own_mv_when_it_is_written_back_ends_no_test(shift):
    await shift.begin(habits=Habits(lag=1.2))
    shift.set_at_plc(45.911)
    shift.plc.habits = Habits(step=0.1, lag=1.2)
    await wait(40)
    await shift.do(StartTest())
    await wait(8)
    assert shift.shown == ("autotune", [])


@incident
async def test_an_mv_that_is_read_back_late_is_not_given_up_by_a_reload(shift):
    await shift.begin(habits=Habits(lag=2.2))
    await shift.do(SetMv(57))
    shift.table["description"] = "edited"
    await shift.world.reload(shift.host)
    await wait(8)
    assert (shift.plc.mv, shift.shown) == (57, ("manual", []))


@pytest.mark.parametrize("lag", [1.2, 2.2])
@pytest.mark.parametrize("mode", ["manual", "auto"])
@incident
async def test_a_ramp_keeps_its_rate_when_the_mv_is_read_back_late(shift, lag, mode):
    await shift.begin(habits=Habits(lag=lag), mv_rate=6.0, mv_range=[0, 100])
    await shift.do(*([SetMv(100)] if mode == "manual" else [AUTO, SetSetpoint(150)]))
    await wait(4)
    before = shift.plc.mv
    await wait(6)
    assert shift.plc.mv - before == pytest.approx(6 * 6.0)
    assert shift.shown == (mode, [])


@pytest.mark.parametrize("lag", [1.2, 2.2])
@incident
async def test_a_restore_in_auto_may_wait_for_its_read_back_after_failed_writes(shift, lag):
    await shift.begin(habits=Habits(lag=lag), mv_rate=2.0)
    await shift.do(AUTO)
    await wait(10)
    await shift.into_test()
    await wait(3)
    await shift.world.suffer(12, "busy", "A", "mv")
    await wait(40)
    assert shift.shown == ("auto", [])


@incident
async def test_a_standby_forgets_a_manual_that_the_daemon_in_control_has_undone(shift):
    await shift.begin(["auto_request"])
    first = shift.host
    await shift.start()
    for level in (1.0, 0.0):
        shift.plc.tags["auto_request"] = level
        await wait(3)
    await shift.world.command(first, "A", AUTO)
    first.kill()
    await wait(12)
    assert shift.shown == ("auto", [])


@incident
async def test_a_standby_that_stops_before_it_has_the_stored_tunings_leaves_them_alone(shift):
    await shift.begin(["flow"], nominal_flow=1.0)
    first = shift.host
    await shift.start()
    await shift.world.command(first, "A", Retune({"max_sensitivity": 1.4}))
    first.kill()
    with shift.world.under("workers die"), shift.world.under("slow workers"):
        await wait(2)
        shift.table["model"] = MODEL | {"gain": 1.1}
        reloading = asyncio.create_task(shift.world.reload(shift.host))
        await until(lambda: shift.host.daemon._reloading)
        await wait(1)
        await shift.host.stop()
        await reloading
    shift.table["model"] = MODEL
    await shift.start()
    assert shift.status["controller"]["max_sensitivity"] == 1.4
