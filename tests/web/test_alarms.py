"""Alarms and the journal, through the API, the command line and the faceplate."""

import json
import sqlite3

import pytest
from playwright.async_api import expect

from deadtime.daemon.alarms import ServiceAlarm
from deadtime.loop.alarm_table import Alarm
from deadtime.storage import database
from tests.web.browser import chromium, faceplate
from tests.web.rig import ODD, TUNED, path, running, until
from tests.web.test_cli import run
from tests.web.test_faceplate import button, value

# The plant rests at 80, and each unit of MV above 40 adds 2.
LIMITS = {"pv_low": 40, "pv_high": 90, "pv_high_high": 110, "deadband": 2}


def own(rows):
    """A busy test machine may add an overload."""
    return [row for row in rows if row["code"] != "overload"]


async def move(rig, loop, mv, alarms):
    await rig.http.put(path(loop, "mv"), json={"value": mv})
    await until(lambda: set(rig.status(loop)["alarms"]) == alarms)


async def test_an_alarm_from_the_api_and_the_command_line(tmp_path):
    async with running(tmp_path, {ODD: {"alarms": LIMITS}, "TIC": {}}) as rig:
        await move(rig, ODD, 60, {"pv_high", "pv_high_high"})
        (row,) = own((await rig.http.get("/api/v1/alarms")).json()["alarms"])
        assert (row["loop"], row["code"], row["priority"]) == (ODD, "pv_high_high", "high")

        for body, status in [
            ({"code": "pv_low", "seconds": 60}, 409),
            ({"code": "pv_hihg", "seconds": 60}, 422),
            ({"code": "pv_high", "seconds": 90_000}, 422),
            ({"code": "pv_high", "seconds": 60, "reason": "a\nb"}, 422),
        ]:
            assert (await rig.http.post(path(ODD, "shelve"), json=body)).status_code == status
        shown = await run(rig.url, "alarms", "--shelve", "pv_high_high", "--reason", "[b]=1")
        assert "shelved until" in shown
        assert (
            'alarm="pv_high_high"} 1'
            in (await rig.http.get("/metrics"))
            .text.partition("deadtime_alarm_shelved{")[2]
            .partition("\n")[0]
        )

        await rig.http.post(path(ODD, "acknowledge"), json={"code": "pv_high"})
        found = (await rig.http.get("/api/v1/events", params={"loop": ODD, "limit": 3})).json()
        assert [(event["loop"], event["kind"], event["code"]) for event in found] == [
            (ODD, "acknowledged", "pv_high"),
            (ODD, "shelved", "pv_high_high"),
            (ODD, "alarm", "pv_high_high"),
        ]
        assert "for 60 min: [b]=1" in await run(rig.url, "events", ODD)
        assert (await rig.http.get("/api/v1/events?loop=TIC")).json() == []


async def test_a_dead_device_is_answered_once(tmp_path):
    loops = {name: {**TUNED, "resume_within": 0.1} for name in "ABC"}
    async with running(tmp_path, loops) as rig:

        async def listed():
            rows = (await rig.http.get("/api/v1/alarms")).json()["alarms"]
            return [(row["code"], row["loops"], row["acknowledged"]) for row in own(rows)]

        for name in loops:
            await rig.http.put(path(name, "mode"), json={"mode": "auto"})
        await rig.plc.stop_servers()
        await until(lambda: all("interrupted" in rig.status(name)["alarms"] for name in loops))
        assert await listed() == [("no_link", 0, False)]
        await run(rig.url, "alarms", "B", "--acknowledge", "no_link")
        await rig.plc.start_servers()
        await until(lambda: all(rig.status(name)["mode"] == "manual" for name in loops))
        assert await listed() == [("interrupted", 3, False)]
        left = await run(rig.url, "alarms", "--acknowledge", "interrupted", "--json")
        assert own(json.loads(left)) == []


async def test_acknowledging_a_flood_leaves_the_alarms_that_are_listed_beside_it(tmp_path):
    async with running(tmp_path, {name: {} for name in "ABCDE"}) as rig:
        for loop in rig.daemon.loops.values():
            loop.core.alarms.raise_(Alarm.RETUNE)
        rig.daemon.loops["D"].core.alarms.clear(Alarm.RETUNE)
        await rig.http.post(path("E", "shelve"), json={"code": "retune", "seconds": 600})
        flood, *others = own((await rig.http.get("/api/v1/alarms")).json()["alarms"])
        assert [row["loop"] for row in (flood, *others)] == [None, "D", "E"]

        body = {key: flood[key] for key in ("source", "code", "time")}
        for status in (200, 409):
            reply = await rig.http.post("/api/v1/alarms/acknowledge", json=body)
            assert reply.status_code == status
        assert own((await rig.http.get("/api/v1/alarms")).json()["alarms"]) == others


async def test_an_alarm_on_the_faceplate_moves_no_control(tmp_path):
    phone = {"viewport": {"width": 390, "height": 844}, "has_touch": True}
    async with (
        chromium() as browser,
        running(tmp_path, {"TIC": {"alarms": LIMITS}}) as rig,
        faceplate(browser, rig.url, "TIC", **phone) as page,
    ):
        line, panel = page.locator("#alarm-line"), page.get_by_role("region", name="Alarms")
        await expect(value(page, "PV")).to_have_text("80.0")
        await expect(page.locator(".controls .limit")).to_have_count(3)
        place = await button(page, "Manual").bounding_box()

        await move(rig, "TIC", 100, {"pv_high", "pv_high_high"})
        await expect(line).to_contain_text("high-high limit of 110 °C")
        await expect(page.locator(".controls")).to_contain_text("At high limit")
        await expect(panel.get_by_role("listitem")).to_have_count(1)
        assert await button(page, "Manual").bounding_box() == place
        pv = await value(page, "PV").bounding_box()
        assert (
            pv["x"] + pv["width"]
            < await page.evaluate("document.documentElement.scrollWidth")
            == 390
        )

        await button(line, "Acknowledge").tap()
        await expect(button(line, "Acknowledge")).to_have_count(0)
        assert [row["acknowledged"] for row in rig.status("TIC")["alarm_list"]] == [True, True]
        await button(panel, "Shelve…").tap()
        await page.get_by_label("Reason").fill("<b>probe</b>")
        await page.get_by_role("combobox").select_option("4 hours")
        await button(page.locator("dialog"), "Shelve").tap()
        await expect(line).to_contain_text("high limit of 90 °C")

        await page.get_by_role("link", name="Alarms").tap()
        journal = page.get_by_role("region", name="Journal")
        await expect(journal).to_contain_text("For 240 min: <b>probe</b>")
        await button(page, "Unshelve").tap()
        await expect(line).to_contain_text("high-high")


@pytest.mark.slow
async def test_a_new_alarm_sounds_only_where_that_was_chosen(tmp_path):
    count = "OscillatorNode.prototype.start = () => document.body.dataset.tones += '.'"
    async with (
        chromium() as browser,
        running(tmp_path, {"TIC": {"alarms": {"pv_low": 90}}}) as rig,
        faceplate(browser, rig.url) as page,
    ):
        await page.evaluate(f"() => {{ {count}; OscillatorNode.prototype.stop = () => {{}} }}")
        await page.evaluate("document.body.dataset.tones = ''")
        await page.get_by_role("link", name="Alarms").click()
        await expect(page.get_by_role("region", name="Journal")).to_contain_text("PV low")
        await expect(page.locator("body")).to_have_attribute("data-tones", "")
        await page.get_by_label("Sound for new alarms").check()
        await expect(page.locator("body")).to_have_attribute("data-tones", "..")


async def test_a_journal_that_cannot_be_read_is_not_shown_as_empty(tmp_path, monkeypatch):
    def fail(*_):
        raise sqlite3.OperationalError("disk I/O error")

    monkeypatch.setattr(database, "read_events", fail)
    async with (
        chromium() as browser,
        running(tmp_path, {"TIC": {}}) as rig,
        faceplate(browser, rig.url, "TIC") as page,
    ):
        await expect(page.get_by_role("region", name="Journal")).to_contain_text("disk I/O error")
        await expect(page.get_by_label("New output")).to_be_enabled()
        assert (await rig.http.get("/api/v1/events")).status_code == 503


async def test_shelving_one_source_of_an_alarm_does_not_silence_the_others_alert(rig):
    async def is_silenced():
        return 'service_alarm_shelved{alarm="reload"' in (await rig.http.get("/metrics")).text

    for source in ("", "other"):
        rig.daemon.service_alarms.report(ServiceAlarm.RELOAD, "trouble", source)
    await run(rig.url, "alarms", "other", "--shelve", "reload")
    assert not await is_silenced()
    await run(rig.url, "alarms", "service", "--shelve", "reload")
    assert await is_silenced()


async def test_a_loops_own_alarm_does_not_hide_a_more_urgent_one(tmp_path):
    loops = {"TIC": {"alarms": {"pv_low": 90}}, "LIC": {"alarms": LIMITS}}
    async with (
        chromium() as browser,
        running(tmp_path, loops) as rig,
        faceplate(browser, rig.url, "TIC") as page,
    ):
        await expect(page.locator("#alarm-line")).to_contain_text("low limit")
        await move(rig, "LIC", 100, {"pv_high", "pv_high_high"})
        await expect(page.locator("#alarm-line")).to_contain_text("high-high")
