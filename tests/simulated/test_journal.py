"""Alarms as an operator meets them in a whole daemon: listed, answered, and in the journal."""

import pytest

from deadtime.loop.alarm_commands import Acknowledge, Shelve
from deadtime.loop.commands import SetMv, SetSetpoint
from deadtime.storage import journal
from deadtime.storage.journal import Query
from deadtime.web.alarm_summary import rows_of_loop, summary
from tests.simulated.test_incidents import AUTO, incident, shift, wait
from tests.simulated.world import RESUME_WITHIN, loop_table

__all__ = ["shift"]

HIGH = {"pv_high": 55, "deadband": 1, "delay": 3}


async def events(shift, loop=None, **query):
    """Oldest first."""
    return (await shift.host.outcome_of(_asked(shift, Query(loop, **query))))[0][::-1]


async def _asked(shift, query):
    return [await shift.host.daemon.events(query)]


async def story(shift, loop=None):
    return [(event["kind"], event["code"]) for event in await events(shift, loop)]


def listed(shift):
    daemon = shift.host.daemon
    loops = daemon.loops.items()
    rows = [row for name, loop in loops for row in rows_of_loop(name, "plc", loop.listed_alarms())]
    return summary(daemon.service_alarms.listed(), rows)


@incident
async def test_the_journal_tells_an_alarms_life_and_who_changed_the_mode(shift):
    await shift.begin(alarms=HIGH)
    await shift.do(AUTO, SetSetpoint(60))
    await wait(40)
    await shift.do(Acknowledge("pv_high"), SetSetpoint(50))
    await wait(40)
    found = await events(shift, "A")
    assert [(e["kind"], e["code"], e["who"]) for e in found] == [
        ("mode", "auto", "operator"),
        ("alarm", "pv_high", None),
        ("acknowledged", "pv_high", "operator"),
        ("cleared", "pv_high", None),
    ]
    assert await events(shift, "A", since=found[0]["time"], until=found[2]["time"]) == found[1:3]
    assert await events(shift, limit=1) == found[-1:]


@incident
async def test_a_reload_and_a_crash_change_neither_an_alarm_nor_the_journal(shift):
    await shift.begin(alarms=HIGH | {"deviation": 3}, mv_range=[0, 48])
    await shift.do(AUTO, SetSetpoint(70))
    await wait(20)
    await shift.do(Acknowledge("pv_high"), Shelve("deviation", 600))
    await wait(1)

    async def known():
        rows = [row for row in shift.status["alarm_list"] if row["code"] != "saturated"]
        past = [event for event in await events(shift) if event["code"] != "saturated"]
        return sorted((row | {"caused_by": 0} for row in rows), key=str), past

    before = await known()
    assert len(before[0]) == 2
    shift.table["description"] = "edited"
    await shift.world.reload(shift.host)
    await wait(2)
    assert await known() == before
    shift.host.kill()
    await shift.start()
    assert await known() == before
    assert shift.status["mode"] == "auto"


@incident
async def test_an_alarm_that_came_and_went_waits_through_a_restart(shift):
    await shift.begin(alarms=HIGH)
    for mv in (50, 40):
        await shift.do(SetMv(mv))
        await wait(30)
    await shift.host.stop()
    await shift.start()
    assert shift.shown == ("manual", [])
    assert [(row["code"], row["active"]) for row in listed(shift)] == [("pv_high", False)]


@incident
async def test_an_alarm_clears_when_its_limit_is_removed(shift):
    await shift.begin(alarms={"pv_high": 45})
    del shift.table["alarms"]
    await shift.world.reload(shift.host)
    await wait(2)
    assert shift.shown == ("manual", [])
    assert await story(shift) == [("alarm", "pv_high"), ("cleared", "pv_high")]


@incident
async def test_a_shelved_alarm_returns_as_new_when_its_time_is_up(shift):
    await shift.begin(alarms={"pv_high": 45})
    await shift.do(Acknowledge(), Shelve("pv_high", 60, "cleaning the probe"))
    await wait(58)
    assert shift.status["alarms"] == ["pv_high"]
    assert listed(shift)[0]["shelved_until"] is not None
    await wait(4)
    assert [(row["shelved_until"], row["acknowledged"]) for row in listed(shift)] == [(None, False)]
    texts = {event["kind"]: event["text"] for event in await events(shift)}
    assert (texts["shelved"], texts["unshelved"]) == ("for 1 min: cleaning the probe", "")


@incident
async def test_a_dead_device_is_one_alarm(shift):
    names = "ABCDE"
    limits = {"pv_low": 40, "deviation": 5}
    shift.world.build({name: loop_table(name, alarms=limits) for name in names})
    await shift.start()
    for name in names:
        await shift.world.command(shift.host, name, AUTO)
    await wait(2)
    began = shift.world.epoch + shift.world.now()
    with shift.world.under("link down"):
        await wait(RESUME_WITHIN + 10)
        assert [(row["code"], row["source"]) for row in listed(shift)] == [("no_link", "plc")]
        await shift.do(Acknowledge("no_link"))
        other = shift.host.daemon.loops["B"].status()
        assert other["alarms"] == ["no_link", "interrupted"]
        assert [(row["acknowledged"], row["caused_by"]) for row in other["alarm_list"]] == [
            (True, None),
            (False, "no_link"),
        ]
    await wait(10)
    assert [(row["code"], row["loops"]) for row in listed(shift)] == [("interrupted", 5)]
    assert [(e["kind"], e["code"], e["other_loops"]) for e in await events(shift, since=began)] == [
        ("alarm", "no_link", 4),
        ("mode", "hold", 4),
        ("alarm", "interrupted", 4),
        ("acknowledged", "no_link", 0),
        ("cleared", "no_link", 4),
        ("mode", "manual", 4),
    ]
    assert ("alarm", "no_link") in await story(shift, "E")


@incident
async def test_the_journal_is_whole_through_a_full_disk(shift):
    await shift.begin()
    with shift.world.under("disk full"):
        await shift.do(AUTO)
        assert await story(shift) == [("mode", "auto"), ("alarm", "storage")]
    await wait(2)
    shift.host.kill()
    await shift.start()
    assert await story(shift) == [("mode", "auto"), ("alarm", "storage"), ("cleared", "storage")]


@incident
async def test_a_chattering_loop_erases_only_its_own_past(shift, monkeypatch):
    monkeypatch.setattr(journal, "EVENTS_KEPT", 40)
    monkeypatch.setattr(journal, "TRIM_EVERY", 5)
    shift.world.build({"A": loop_table("A"), "B": loop_table("B", alarms={"pv_high": 50})})
    await shift.start()
    await shift.do(AUTO)
    await wait(300)
    assert await story(shift, "A") == [("mode", "auto")]
    kept = await events(shift, "B")
    assert 39 <= len(kept) < 45
    assert kept[0]["time"] > shift.world.epoch + 150


@incident
async def test_the_audit_log_names_what_was_acknowledged(shift):
    await shift.begin(alarms={"pv_high": 45})
    with shift.world.under("link down"):
        await wait(5)
        await shift.do(Acknowledge("pv_high"), Acknowledge("no_link"))
        _, device, loop = await shift.host.outcome_of(shift.host.daemon.audit(None, 3))
    assert (loop["loop"], loop["old"], loop["new"]) == ("A", ["pv_high"], [])
    assert (device["loop"], device["who"], device["new"]) == (None, "operator", "no_link of plc")


@pytest.mark.parametrize("crash", [False, True])
@incident
async def test_the_answer_to_a_devices_alarm_outlives_a_restart(shift, crash):
    async def restart():
        await wait(1)
        shift.host.kill() if crash else await shift.host.stop()
        await shift.start()
        return [
            (r["code"], r["active"], r["acknowledged"], r["shelved_until"]) for r in listed(shift)
        ]

    await shift.begin()
    with shift.world.under("link down"):
        await wait(5)
        assert await restart() == [("no_link", True, False, None)]
        await shift.do(Acknowledge("no_link"))
        assert await restart() == [("no_link", True, True, None)]
    assert await restart() == []

    with shift.world.under("link down"):
        await wait(5)
        assert [row["acknowledged"] for row in listed(shift)] == [False]

        async def shelve():
            shift.host.daemon.service_alarms.shelve("plc", "no_link", 600, "", "operator")

        await shift.host.outcome_of(shelve())
        until = listed(shift)[0]["shelved_until"]
        assert await restart() == [("no_link", True, False, until)]
        assert until is not None
