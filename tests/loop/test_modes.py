import json
import math

import pytest

from deadtime import CommandError, ConfigError, Loop
from deadtime.errors import BadValueError
from deadtime.loop.commands import (
    SetMv,
    StartTest,
)
from deadtime.loop.modes import TRANSITIONS, Source, State, Trigger
from tests.loop.rig import TABLE, Rig

COMMANDS = (
    Trigger.MANUAL,
    Trigger.AUTO,
    Trigger.SET_MV,
    Trigger.START_TEST,
    Trigger.START_CLOSED_TEST,
)
every_state = pytest.mark.parametrize("state", State)


def after(state, trigger):
    return TRANSITIONS[state].get(trigger, state)


@every_state
def test_manual_always_wins_and_only_its_command_leads_to_auto(state):
    assert (Trigger.MANUAL in TRANSITIONS[state]) == (state.source is not Source.PLC)
    for trigger in (Trigger.MANUAL, Trigger.TRIP):
        assert after(state, trigger).target == "manual"
        assert after(state, trigger).source not in (Source.CONTROLLER, Source.RELAY)
    if state.target == "manual":
        assert all(after(state, t).target == "manual" for t in Trigger if t is not Trigger.AUTO)


@every_state
def test_an_interruption_holds_keeps_the_target_and_ends_a_test(state):
    held = after(state, Trigger.INTERRUPT)
    assert (held.mode, held.target) == ("hold", state.target)
    assert held.source not in (Source.CONTROLLER, Source.RELAY, Source.PLC)
    assert after(held, Trigger.RESUME).mode == state.target


@every_state
def test_the_plc_can_always_take_over_and_hands_back_in_manual(state):
    if state.source is Source.INNER:
        state = after(state, Trigger.CLOSE_CASCADE)
    tracking = after(state, Trigger.TAKE_OVER)
    assert tracking.source is Source.PLC
    assert not set(COMMANDS) & set(TRANSITIONS[tracking])
    assert after(tracking, Trigger.RESUME) is State.MANUAL
    in_control = state.target == "auto" or state.source in (Source.RELAY, Source.RESTORE)
    assert tracking.taken == (in_control or state.taken)


@pytest.mark.parametrize("state", [s for s in State if s.source in (Source.RELAY, Source.RESTORE)])
def test_the_mv_from_before_a_test_is_dropped_only_for_a_newer_one(state):
    newer = {Trigger.FOREIGN_MV, Trigger.TAKE_OVER, Trigger.SET_MV, Trigger.END_MOVE}
    newer.add(Trigger.OPEN_CASCADE)
    if state is State.TEST_CLOSED:
        newer.add(Trigger.REMOVE_SIGNAL)
    for trigger in set(Trigger) - newer:
        assert after(state, trigger).source in (Source.RELAY, Source.RESTORE), trigger
    assert after(state, Trigger.FOREIGN_MV).source is Source.NONE


@every_state
def test_every_state_can_be_reached_and_ends_in_manual_or_auto_without_a_command(state):
    assert any(state in row.values() for other, row in TRANSITIONS.items() if other is not state)
    for trigger in (Trigger.RESUME, Trigger.CLOSE_CASCADE, Trigger.END_TEST, Trigger.END_MOVE):
        state = after(state, trigger)
    assert state in (State.MANUAL, State.AUTO)


def test_a_new_loop_is_in_manual_and_its_setpoint_follows_until_auto():
    loop = Loop.from_dict(TABLE, mv=40.0)
    assert [loop.scan(pv) for pv in (50.0, 52.0)] == [40.0, 40.0]
    status = json.loads(json.dumps(loop.status(), allow_nan=False))
    assert (status["mode"], status["setpoint"], status["alarms"]) == ("manual", 52.0, [])
    assert status["model"] == {**TABLE["model"], "integrating": False}
    loop.set_mode("auto")
    loop.scan(55.0)
    assert loop.status()["setpoint"] == 52.0


def test_auto_before_the_first_scan_takes_the_first_pv_as_setpoint():
    loop = Loop.from_dict(TABLE, mv=40.0)
    loop.set_mode("auto")
    assert loop.scan(61.0) == pytest.approx(40.0)
    assert loop.status()["setpoint"] == 61.0


def test_without_a_model_there_is_only_manual():
    loop = Loop.from_dict({"scan": 1, "pv_range": [0, 100]}, mv=5)
    with pytest.raises(CommandError, match="no model"):
        loop.set_mode("auto")
    with pytest.raises(CommandError, match="amplitude and max_deviation"):
        loop.start_autotune()
    loop.set_controller({"structure": "smith"})
    assert [loop.status()[key] for key in ("model", "controller", "margins")] == [None] * 3


@pytest.mark.parametrize("value", [math.nan, math.inf, 101, -1, "50", True, None, 10**400])
def test_a_bad_value_changes_nothing(value):
    loop = Loop.from_dict(TABLE, mv=40.0)
    loop.scan(50.0)
    before = loop.status()
    for command in (loop.set_setpoint, loop.set_mv, loop.set_mode, loop.set_controller):
        with pytest.raises(BadValueError):
            command(value)
    assert loop.scan(50.0) == 40.0
    assert loop.status() == before


def test_from_dict_names_every_mistake():
    with pytest.raises(ConfigError) as caught:
        Loop.from_dict({"scan": 0, "pv_range": [5, 5], "permitt": "x"})
    assert len(caught.value.problems) == 3
    assert "did you mean 'permit'" in str(caught.value)
    with pytest.raises(ConfigError, match="outside mv_range"):
        Loop.from_dict(TABLE, mv=120)


def test_manual_writes_only_when_told_and_follows_the_plc():
    rig = Rig().run(5)
    rig.tag = 33.0
    rig.run(2)
    assert (rig.writes, rig.core.output.mv) == ([], 33.0)
    rig.do(SetMv(45))
    assert rig.run(5).writes == [45.0]


def test_a_manual_move_keeps_to_the_rate():
    rig = Rig(mv_rate=2.0)
    rig.do(SetMv(45))
    assert rig.run(6).writes == [42.0, 44.0, 45.0]


def test_an_mv_outside_the_range_must_be_brought_in_by_hand():
    rig = Rig(mv_range=[45, 90]).run(3)
    for command in (rig.auto, lambda: rig.do(StartTest())):
        with pytest.raises(CommandError, match="outside its limits"):
            command()
    rig.do(SetMv(50))
    assert rig.run(2).auto().mode == "auto"


def test_track_copies_the_plc_and_comes_back_in_manual_on_a_fresh_setpoint():
    rig = Rig().auto(70).run(100)
    rig.run(3, applied_mv=12.0, permit=False)
    assert (rig.mode, rig.tag, rig.alarms) == ("track", 12.0, {"plc_control"})
    for refused in (rig.auto, lambda: rig.do(SetMv(5)), lambda: rig.do(StartTest())):
        with pytest.raises(CommandError):
            refused()
    rig.writes.clear()
    rig.run(30, applied_mv=12.0)
    assert (rig.mode, rig.writes, rig.alarms) == ("manual", [], {"taken_over"})
    assert rig.status["setpoint"] == rig.status["pv"]


def test_an_unreadable_permit_stops_all_writes():
    rig = Rig().auto(70).run(5)
    rig.writes.clear()
    rig.run(3, applied_mv=10.0, permit=math.nan)
    assert (rig.mode, rig.writes, rig.alarms) == ("hold", [], {"bad_permit"})
