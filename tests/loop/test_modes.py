import json
import math

import pytest

from deadtime import CommandError, ConfigError, Loop
from deadtime.errors import BadValueError
from deadtime.loop.modes import TRANSITIONS, Mode, State, Trigger
from tests.loop.rig import TABLE, Rig


def expected(state, trigger):
    """The rules in words, to hold against the table."""
    mode, target = state.mode, state.target
    held, testing, tracking = mode == "hold", mode == "autotune", mode == "track"
    to_manual = (mode if held or tracking else Mode.MANUAL, Mode.MANUAL)
    return {
        Trigger.MANUAL: None if tracking else to_manual,
        Trigger.AUTO: (Mode.AUTO, Mode.AUTO)
        if mode in ("manual", "auto")
        else (mode, target)
        if held and target == "auto"
        else None,
        Trigger.START_TEST: (Mode.AUTOTUNE, target) if mode in ("manual", "auto") else None,
        Trigger.END_TEST: (target, target) if testing else None,
        Trigger.INTERRUPT: (Mode.HOLD, target),
        Trigger.RESUME: (mode if testing else target, target),
        Trigger.DISTRUST: to_manual,
        Trigger.TAKE_OVER: (Mode.TRACK, Mode.MANUAL),
    }[trigger]


@pytest.mark.parametrize("state", State)
def test_every_cell_of_the_table(state):
    for trigger in Trigger:
        after = TRANSITIONS[state][trigger]
        assert (after and after.value) == expected(state, trigger), trigger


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
    assert (rig.writes, rig.core.mv) == ([], 33.0)
    rig.core.set_mv(45)
    assert rig.run(5).writes == [45.0]


def test_a_manual_move_keeps_to_the_rate():
    rig = Rig(mv_rate=2.0)
    rig.core.set_mv(45)
    assert rig.run(6).writes == [42.0, 44.0, 45.0]


def test_an_mv_outside_the_range_must_be_brought_in_by_hand():
    rig = Rig(mv_range=[45, 90]).run(3)
    for command in (rig.auto, rig.core.start_autotune):
        with pytest.raises(CommandError, match="outside mv_range"):
            command()
    rig.core.set_mv(50)
    assert rig.run(2).auto().core.mode == "auto"


def test_track_copies_the_plc_and_comes_back_in_manual_on_a_fresh_setpoint():
    rig = Rig().auto(70).run(100)
    rig.run(3, applied=12.0, permit=False)
    assert (rig.core.mode, rig.tag, rig.alarms) == ("track", 12.0, {"plc_control"})
    for refused in (rig.auto, lambda: rig.core.set_mv(5), rig.core.start_autotune):
        with pytest.raises(CommandError):
            refused()
    rig.writes.clear()
    rig.run(30, applied=12.0)
    assert (rig.core.mode, rig.writes, rig.alarms) == ("manual", [], set())
    assert rig.core.setpoint == rig.core.pv


def test_an_unreadable_permit_stops_all_writes():
    rig = Rig().auto(70).run(5)
    rig.writes.clear()
    rig.run(3, applied=10.0, permit=math.nan)
    assert (rig.core.mode, rig.writes, rig.alarms) == ("hold", [], {"bad_permit"})
