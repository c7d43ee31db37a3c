"""Nudges, the question before a large change, and a ramp's progress."""

import asyncio

from playwright.async_api import expect

from tests.web.browser import chromium, faceplate
from tests.web.rig import TUNED, running, until
from tests.web.test_faceplate import button, enter, value


async def test_small_changes_go_at_once_and_large_ones_ask(tmp_path):
    async with (
        chromium() as browser,
        running(tmp_path, {"TIC": {**TUNED, "setpoint_rate": 0.5}}) as rig,
        faceplate(browser, rig.url, "TIC") as page,
    ):
        await page.get_by_label("Raise the output by 1").click(click_count=3)
        await expect(value(page, "MV")).to_have_text("43.00")
        await page.get_by_label("Lower the output by 1").click()
        await until(lambda: rig.plc.written("mv", "P0")[-1] == 42)

        await enter(page, "New output", "4.2")
        await expect(page.locator("dialog")).to_contain_text("from 42.00\u00a0% to 4.20\u00a0%")
        await page.keyboard.press("Enter")
        await expect(page.locator("dialog")).to_have_count(0)
        assert min(rig.plc.written("mv", "P0")) > 40

        await button(page, "Auto").click()
        await expect(page.get_by_label("Raise the output by 1")).to_be_disabled()
        await enter(page, "New set point", "150")
        await button(page, "Change").click()
        await expect(value(page, "Set point")).to_have_text("150.0")
        await expect(page.locator(".ramp")).to_contain_text("to go")
        bar = page.get_by_label("Progress of the ramp")
        await until(lambda: bar.evaluate("bar => bar.value > 0 && bar.value < 0.9"))


async def test_a_nudge_adds_to_an_mv_that_waits_for_a_slow_scan(tmp_path):
    async def both_commands():
        sent = [entry["new"] for entry in await rig.daemon.audit("TIC", 2)]
        return len(sent) == 2 and sent

    async with (
        chromium() as browser,
        running(tmp_path, {"TIC": {"scan": 600}}) as rig,
        faceplate(browser, rig.url, "TIC") as page,
    ):
        await enter(page, "New output", "48")
        await expect(page.get_by_label("New output")).to_have_value("")
        await asyncio.sleep(2.1)
        await page.get_by_label("Raise the output by 1").click()
        assert await until(both_commands) == [49, 48]
