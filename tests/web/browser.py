"""Chromium, kept off the network, with a page that reports what it should never do."""

import contextlib
import os
import shutil
from urllib.parse import urlencode

from playwright.async_api import async_playwright, expect

from tests.support import require

_OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
]

expect.set_options(timeout=60_000)


@contextlib.asynccontextmanager
async def chromium():
    names = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    require(program, "Chromium", "apt install chromium, or set CHROMIUM to its path")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program, args=_OFFLINE)
        try:
            yield browser
        finally:
            await browser.close()


@contextlib.asynccontextmanager
async def faceplate(browser, url, loop=None, **options):
    """Fails on a script error, a breach of the content policy, or a request to anywhere else."""
    page = await browser.new_page(**options)
    page.set_default_timeout(60_000)
    faults = []
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("dialog", lambda dialog: faults.append(dialog.message))
    page.on("request", lambda sent: sent.url.startswith(url) or faults.append(sent.url))
    page.on(
        "console",
        # Chromium reports each refused request too, and those are meant.
        lambda line: (
            line.type == "error"
            and "Failed to load resource" not in line.text
            and faults.append(line.text)
        ),
    )
    try:
        await page.goto(f"{url}/#/loop?{urlencode({'name': loop})}" if loop else url)
        yield page
    finally:
        await page.close()
        assert faults == []
