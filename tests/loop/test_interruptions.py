import math

import pytest

from deadtime.loop.alarm_table import Alarm
from deadtime.loop.commands import (
    AbortTest,
    SelectMode,
    SetMv,
    SetSetpoint,
    StartTest,
)
from deadtime.loop.output import Write
from tests.loop.rig import LAG, TANK, Rig

INTERRUPTIONS = {
    "bad pv": lambda rig, scans: rig.run(scans, pv=math.nan),
    "pv far outside its range": lambda rig, scans: rig.run(scans, pv=150.0),
    "lost link": Rig.lose_link,
    "crash": Rig.crash,
}
every_interruption = pytest.mark.parametrize("interrupt", INTERRUPTIONS.values(), ids=INTERRUPTIONS)


@every_interruption
def test_a_short_interruption_holds_then_resumes_without_a_bump(interrupt):
    rig = Rig().auto(60).run(25)
    held = rig.tag
    rig.writes.clear()
    interrupt(rig, 30)
    assert (rig.mode, rig.writes, rig.core.healthy) == ("hold", [], False)
    assert rig.run(1).tag == pytest.approx(held)
    assert (rig.mode, rig.alarms) == ("auto", set())
    assert rig.run(200).plant.pv == pytest.approx(60, abs=0.01)


@every_interruption
def test_a_long_interruption_ends_in_manual(interrupt):
    rig = Rig().auto(60).run(25)
    rig.writes.clear()
    interrupt(rig, 61)
    rig.run(5)
    assert (rig.mode, rig.writes, rig.alarms) == ("manual", [], {"interrupted"})
    assert rig.auto().alarms == set()


@every_interruption
def test_an_mv_moved_meanwhile_ends_in_manual_at_that_mv(interrupt):
    rig = Rig().auto(60).run(25)
    interrupt(rig, 5)
    rig.tag = 0.0
    rig.run(5)
    assert (rig.mode, rig.tag, rig.alarms) == ("manual", 0.0, {"mv_changed"})


@pytest.mark.parametrize("interrupt", [Rig.lose_link, Rig.crash])
def test_a_write_that_never_landed_is_not_a_stranger(interrupt):
    rig = Rig().auto(60).run(3)
    with rig.answering(Write.UNKNOWN):
        rig.run(1)
    interrupt(rig, 5)
    assert rig.run(1).mode == "auto"


@pytest.mark.parametrize("model", [LAG, TANK, LAG | {"dead_time": 900.0}])
def test_moves_inside_the_dead_time_are_not_made_twice_after_a_crash(model):
    dead_time = int(model["dead_time"])
    rig = Rig(model=model).auto().run(300)
    rig.do(SetSetpoint(53))
    rig.run(dead_time * 3 // 4).crash(1)
    rig.run(10 * dead_time)
    assert max(rig.pvs) < 53 + 0.15 * 3
    assert rig.plant.pv == pytest.approx(53, abs=0.02)


def test_missed_scans_advance_the_model():
    rig = Rig().auto(60).run(15)
    rig.drift(15)
    rig.core.skip(15)
    for _ in range(100):
        assert abs(rig.run(1).core.regulator.disturbance) < 0.01


def test_a_flickering_pv_is_still_controlled():
    rig = Rig().auto(60)
    rig.plant.add_load("step", 3.0)
    for _ in range(200):
        rig.run(1).run(1, pv=math.nan)
    assert rig.plant.pv == pytest.approx(60, abs=0.05)


def test_a_pv_just_outside_its_range_is_good():
    assert Rig().auto().run(3, pv=102.0).mode == "auto"


def test_the_operator_can_move_the_valve_with_a_failed_instrument():
    rig = Rig().auto().run(2, pv=math.nan)
    rig.do(SelectMode("manual"))
    rig.do(SetMv(10))
    assert rig.run(2, pv=math.nan).writes == [10.0]


ENDINGS = INTERRUPTIONS | {"abort": lambda rig, _: rig.do(AbortTest())}


@pytest.mark.parametrize("mode", ["manual", "auto"])
@pytest.mark.parametrize("end", ENDINGS.values(), ids=ENDINGS)
def test_a_relay_test_restores_the_mv_at_the_first_write(end, mode):
    rig = Rig()
    rig.do(SelectMode(mode))
    rig.into_test().writes.clear()
    end(rig, 5)
    rig.run(1)
    assert rig.writes[0] == 40.0
    tune = rig.status["autotune"]
    assert (rig.mode, tune["state"]) == (mode, "failed")
    assert "; " in tune["reason"]
    assert rig.run(3).saved.restore_mv is None


def test_the_mv_is_restored_even_long_after_but_not_over_the_plc():
    rig = Rig().auto().into_test()
    rig.crash(5000)
    assert (rig.run(3).tag, rig.mode) == (40.0, "manual")
    rig.into_test().run(2, applied_mv=7.0, permit=False).run(3, applied_mv=7.0)
    assert rig.tag == 7.0


def test_an_mv_that_is_nearly_restored_is_still_restored_after_a_long_interruption():
    rig = Rig(mv_rate=0.5).do(StartTest())
    rig.run_until(lambda: rig.tag != 40.0).lose_link(10)
    assert 0 < abs(rig.tag - 40.0) < 1
    assert rig.run(1).tag == 40.0


def test_a_restoring_ramp_moves_at_the_first_write_after_a_crash():
    rig = Rig(mv_rate=2).do(SetMv(60.0)).do(StartTest())
    rig.crash(3)
    assert rig.run(1).tag == 42.0


def test_a_test_does_not_revive_an_operators_mv_from_before_a_crash():
    rig = Rig().do(SetMv(90.0))
    rig.crash(1)
    rig.run(1).into_test()
    assert abs(rig.run(30).tag - 40.0) <= 5.0


def test_an_mv_that_was_ours_long_ago_is_somebody_elses_now():
    rig = Rig().do(SetMv(0.0)).run(2).do(SetMv(40.0)).run(20).auto().run(1)
    rig.lose_link(1)
    rig.tag = 0.0
    assert (rig.run(2).mode, rig.tag, rig.alarms) == ("manual", 0.0, {"mv_changed"})


def test_the_restored_mv_is_written_afresh_until_the_plc_has_it():
    rig = Rig().into_test()
    rig.do(AbortTest())
    with rig.answering(Write.UNKNOWN):
        assert rig.run(1).writes[-1] == 40.0 != rig.tag
    assert rig.run(1).tag == 40.0


def test_restoring_lapses_once_a_rival_has_had_the_loop():
    rig = Rig().into_test()
    rig.core.offline(Alarm.RIVAL)
    rig.tag = 70.0
    assert (rig.run(3).tag, rig.saved.restore_mv) == (70.0, None)


def test_one_bad_reading_in_mid_transient_does_not_bump():
    rig = Rig(model=TANK).auto(55).run(6)
    held = rig.tag
    assert rig.run(1, pv=math.nan).run(1).tag == pytest.approx(held)


def test_the_disturbance_is_known_from_the_first_scan_after_a_crash():
    rig = Rig().auto(50)
    rig.plant.add_load("step", 4.0)
    rig.run(900).crash(3)
    assert rig.run(1).core.regulator.disturbance == pytest.approx(4.0, abs=0.01)


def overload(rig, gap, rounds):
    for _ in range(rounds):
        rig.run(1).drift(gap)
        rig.core.skip(gap)
    return rig


def test_control_goes_on_at_every_fourth_scan():
    rig = overload(Rig(model=LAG | {"dead_time": 30.0}).auto(55), 3, 200)
    assert (rig.plant.pv, rig.alarms) == (pytest.approx(55, abs=0.01), set())


@pytest.mark.parametrize("gap", [10, 100, 1000])
def test_a_loop_says_so_while_missed_scans_keep_its_mv_still(gap):
    rig = Rig(resume_within=5000).auto(55)
    assert overload(rig, gap, 3).alarms == set()
    assert overload(rig, gap, 10).alarms == {"behind"}
    assert (rig.run(300).plant.pv, rig.alarms) == (pytest.approx(55, abs=0.01), set())


def test_a_restart_does_not_wipe_out_the_time_already_spent_in_hold():
    rig = Rig().auto().run(40, pv=math.nan)
    rig.crash(10)
    assert rig.run(1).mode == "auto"
    rig.run(40, pv=math.nan).crash(30)
    assert (rig.run(1).mode, rig.alarms) == ("manual", {"interrupted"})


def test_a_valve_that_is_shut_as_the_pv_goes_bad_stays_shut():
    rig = Rig().auto().run(20)
    rig.tag = 0.0
    rig.run(3, pv=math.nan).run(3)
    assert (rig.mode, rig.tag, rig.alarms) == ("manual", 0.0, {"mv_changed"})
