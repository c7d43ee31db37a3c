"""What a loop makes of each write's result, and of a device that does not keep what it is given."""

import pytest

from deadtime.loop.alarm_commands import Acknowledge
from deadtime.loop.commands import AbortTest, SelectMode, SetMv, StartTest
from deadtime.loop.output import Write
from tests.loop.rig import Rig

every_failure = pytest.mark.parametrize("result", [Write.REFUSED, Write.UNKNOWN])


@every_failure
def test_failed_writes_do_not_wander_and_end_in_manual(result):
    rig = Rig(mv_rate=1.0).auto(70)
    with rig.answering(result):
        assert (rig.run(3).mode, rig.alarms, rig.core.healthy) == ("auto", {"write_refused"}, False)
        rig.run(70)
    assert set(rig.writes) == {41.0}
    assert (rig.mode, rig.alarms) == ("manual", {"write_refused", "interrupted"})


def test_a_write_whose_answer_is_always_lost_is_no_failure_while_it_is_read_back():
    rig = Rig().auto(60)
    with rig.answering(Write.UNKNOWN, lands=True):
        rig.run(8)
    assert (rig.alarms, rig.run(200).plant.pv) == (set(), pytest.approx(60, abs=0.01))


@every_failure
@pytest.mark.parametrize("answer", [Acknowledge(), SetMv(45), SelectMode("auto")], ids=repr)
def test_a_lost_manual_move_stays_on_show_until_the_operator_answers(result, answer):
    rig = Rig().do(SetMv(10))
    with rig.answering(result):
        assert rig.run(20).writes == [10.0] * 3
    assert (rig.run(5).alarms, rig.status["mv"], rig.core.healthy) == ({"write_refused"}, 40, False)
    assert (rig.do(answer).run(3).alarms, rig.core.healthy) == (set(), True)


@pytest.mark.parametrize(("scans", "mv", "alarms"), [(2, 10, set()), (3, 40, {"mv_not_applied"})])
def test_an_operators_mv_waits_three_scans_for_the_link(scans, mv, alarms):
    rig = Rig().do(SetMv(10))
    rig.lose_link(scans)
    assert (rig.run(5).tag, rig.alarms) == (mv, alarms)


def test_an_operators_mv_gives_way_to_somebody_elses():
    rig = Rig(mv_rate=1.0).do(SetMv(60)).run(3)
    rig.tag = 5.0
    assert (rig.run(5).tag, rig.alarms) == (5.0, {"mv_not_applied"})


def test_an_operator_is_told_when_the_plc_cuts_the_mv_short():
    rig = Rig(keeps=lambda mv: min(mv, 60.0)).do(SetMv(80)).run(10)
    assert (rig.status["mv"], rig.alarms, rig.core.healthy) == (60, {"mv_not_applied"}, True)


def test_a_plc_that_confirms_writes_and_ignores_them_is_found():
    rig = Rig(keeps=lambda _mv: 40.0).auto(60).run(10)
    assert (rig.alarms, rig.core.healthy) == ({"write_refused"}, False)


def test_a_limit_in_the_plc_winds_nothing_up():
    rig = Rig(keeps=lambda mv: min(mv, 43.0)).auto(80).run(300)
    assert (rig.mode, rig.alarms) == ("auto", {"saturated"})
    rig.keeps = float
    assert rig.run(300).plant.pv == pytest.approx(80, abs=0.05)
    assert (max(rig.pvs) < 81, rig.alarms) == (True, set())


@pytest.mark.parametrize("step", [0.1, 0.5, 1.0])
def test_a_device_that_rounds_is_followed_through_a_restart(step):
    rig = Rig(keeps=lambda mv: round(mv / step) * step).auto(55.55).run(33)
    rig.crash(3)
    assert rig.run(300).mode == "auto"
    assert rig.plant.pv == pytest.approx(55.55, abs=1.5 * step)


@pytest.mark.parametrize("step", [0.0, 0.1])
@pytest.mark.parametrize("rate", [None, 0.5])
def test_a_limit_in_the_plc_is_known_however_it_was_reached_and_after_a_restart(step, rate):
    def keeps(mv):
        return min(round(mv / step) * step if step else mv, 50.0)

    rig = Rig(keeps=keeps, mv_rate=rate).auto(55).run(200)
    rig.plant.add_load("ramp", -0.05)
    assert rig.run(400).alarms == {"saturated"}
    rig.crash(3)
    assert (rig.run(200).mode, rig.alarms, rig.core.healthy) == ("auto", {"saturated"}, True)


@pytest.mark.parametrize("step", [2.0, 5.0])
def test_a_coarse_device_is_controlled_and_tested(step):
    rig = Rig(keeps=lambda mv: mv // step * step).auto(56.7).run(600)
    assert rig.do(StartTest()).run(5).do(AbortTest()).run(20).mode == "auto"
    assert not rig.alarms - {"retune"}


def test_a_ramp_goes_on_while_most_writes_are_lost():
    rig = Rig(mv_rate=2.0).do(SetMv(60))
    for _ in range(12):
        with rig.answering(Write.UNKNOWN):
            rig.run(2)
        rig.run(1)
    assert (rig.tag, rig.alarms) == (60, set())


def test_a_tag_that_slews_to_the_operators_mv_is_waited_for():
    rig = Rig(keeps=lambda _mv: 42.0).do(SetMv(60))
    for _ in range(15):
        rig.tag = min(rig.run(1).tag + 2 * (len(rig.pvs) > 2), 60.0)
    assert (rig.status["mv"], rig.alarms) == (60, set())


def test_a_valve_that_stays_nearly_shut_is_reported():
    rig = Rig(keeps=lambda mv: max(mv, 0.9)).do(SetMv(0.9)).run(3).do(SetMv(0)).run(10)
    assert rig.alarms == {"mv_not_applied"}


def test_a_ramp_does_not_go_on_after_a_long_interruption():
    rig = Rig(keeps=lambda _mv: 40.0, mv_rate=2.0).do(SetMv(60)).run(1)
    rig.lose_link(10)
    assert (rig.run(5).writes, rig.alarms) == ([42.0], {"mv_not_applied"})


@pytest.mark.parametrize("mode", ["manual", "auto", "autotune"])
def test_a_tag_that_has_been_further_is_not_at_a_limit_when_it_begins_to_ignore_writes(mode):
    rig = Rig().do(SetMv(42)).run(1).do(SetMv(39)).run(1).do(SetMv(40)).run(2)
    rig.keeps = lambda _mv: 40.0
    if mode == "auto":
        rig.auto(70)
    else:
        rig.do(SetMv(60)).run(1)
    if mode == "autotune":
        rig.do(StartTest())
    alarm = "mv_not_applied" if mode == "manual" else "write_refused"
    assert (rig.run(8).alarms, rig.core.healthy) == ({alarm}, mode == "manual")


@pytest.mark.parametrize("period", [2, 3])
@pytest.mark.parametrize("rate", [1.5, 4.0])
def test_a_ramp_keeps_its_rate_when_the_tag_is_refreshed_only_every_few_scans(period, rate):
    rig = Rig(mv_rate=rate, mv=10.0).do(SetMv(10.3)).run(10).do(SetMv(100))
    for _ in range(18 // period):
        rig.keeps = lambda _mv: rig.tag
        rig.run(period - 1)
        rig.keeps = float
        rig.run(1)
    assert (rig.writes[-1] - rig.writes[-11], rig.alarms) == (pytest.approx(10 * rate), set())


def test_a_limit_in_the_plc_is_still_found_after_the_read_back_has_lagged():
    rig = Rig(keeps=lambda _mv: 40.0, mv_rate=2.0).auto(80).run(2)
    rig.keeps = lambda mv: min(mv, 50.0)
    assert (rig.run(300).alarms, rig.core.healthy, rig.writes[-1]) == ({"saturated"}, True, 52)


def test_a_test_ends_with_an_alarm_when_a_limit_in_the_plc_leaves_it_no_room():
    rig = Rig(keeps=lambda mv: min(mv, 43.0)).do(SetMv(60)).run(2).do(StartTest()).run(12)
    assert (rig.mode, rig.alarms) == ("manual", {"mv_not_applied"})
    assert "mv_range" in rig.status["autotune"]["reason"]


def test_a_test_goes_on_when_a_limit_in_the_plc_only_shortens_its_moves():
    rig = Rig(keeps=lambda mv: min(max(mv, 38.5), 41.5)).into_test().run(30)
    assert (rig.mode, rig.alarms) == ("autotune", set())
