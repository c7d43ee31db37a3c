"""The faceplate, photographed while the tutorial is followed."""

import asyncio
import tempfile
from pathlib import Path

from docs.pictures import IMAGES
from tests.manual.tutorial import follow
from tests.web.browser import chromium, faceplate

_WINDOW = {"width": 1200, "height": 770}
# Seconds for the page to fetch and draw all that it shows.
_DRAWING = 6


def tutorial():
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(follow(Path(folder), _photograph))


async def _photograph(reader, name):
    async with (
        chromium() as browser,
        faceplate(browser, reader.url, "TIC101", viewport=_WINDOW) as page,
    ):
        if name == "tutorial-proposal":
            await page.get_by_role("button", name="Acknowledge").first.click()
            await page.set_viewport_size(_WINDOW | {"height": 2400})
            await asyncio.sleep(_DRAWING)
            await page.get_by_text("Calculating").first.wait_for(state="hidden")
            part = page.get_by_role("region", name="Autotune")
        else:
            await page.get_by_role("button", name="1 min", exact=True).click()
            await asyncio.sleep(1)
            part = page
        await part.screenshot(path=IMAGES / f"{name}.png")
