import asyncio
import os
import time
from functools import partial

import pytest

from deadtime.daemon.workers import Workers
from deadtime.errors import ConfigError, TuningError
from deadtime.tomlfile import read_toml


async def test_whatever_happens_to_a_job_the_next_one_runs(tmp_path):
    workers = Workers(size=1, niceness=1)
    first = await workers.run(os.getpid)
    assert await workers.run(partial(print, "no answer")) is None
    with pytest.raises(ConfigError, match="nothing"):
        await workers.run(partial(read_toml, tmp_path / "nothing.toml"))
    with pytest.raises(TuningError, match="ZeroDivisionError"):
        await workers.run(partial(divmod, 1, 0))
    assert await workers.run(os.getpid) == first

    crash, queued = await asyncio.gather(
        workers.run(partial(os._exit, 3)), workers.run(os.getpid), return_exceptions=True
    )
    assert "died" in str(crash)
    assert queued != first

    endless = asyncio.create_task(workers.run(partial(time.sleep, 1e6)))
    await asyncio.sleep(0)
    await workers.close()
    with pytest.raises(TuningError):
        await endless
    with pytest.raises(ProcessLookupError):
        os.kill(queued, 0)


async def test_a_job_that_never_ends_is_given_up():
    workers = Workers(size=1, niceness=1, time_limit=0.1)
    with pytest.raises(TuningError, match="no result"):
        await workers.run(partial(time.sleep, 1e6))
    await workers.close()
