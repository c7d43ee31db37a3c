"""The seeded fault campaign. CAMPAIGN_SEED and CAMPAIGN_FAULTS vary it; -s shows its tally."""

import asyncio
import logging
import os

import pytest

from tests.system.campaign import Lane
from tests.system.rig import Site


@pytest.mark.slow
async def test_every_rule_holds_through_hundreds_of_faults(site, caplog):
    # The emulator's servers report each fault that is done to them.
    for library in ("asyncua", "pymodbus.logging"):
        caplog.set_level(logging.CRITICAL, library)
    seed = int(os.environ.get("CAMPAIGN_SEED", "1"))
    faults = int(os.environ.get("CAMPAIGN_FAULTS", "208"))
    lanes = []
    for protocol in ("modbus", "opcua"):
        (site.folder / protocol).mkdir()
        lanes.append(Lane(Site(site.folder / protocol, site.stack), protocol, seed))
    async with asyncio.TaskGroup() as group:
        for lane in lanes:
            group.create_task(lane.run(faults // 2))
    for lane in lanes:
        print(lane.protocol, dict(lane.seen))
        # Each of the outcomes that the rules tell apart did come up.
        for outcome in ("brief ended in manual", "the PLC fell back", "tests ended by the fault"):
            assert lane.seen[outcome]
