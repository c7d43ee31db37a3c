import pytest

from tests.web.rig import ODD, running


@pytest.fixture(autouse=True)
def _no_inherited_settings(monkeypatch):
    monkeypatch.delenv("DEADTIME_TOKEN", raising=False)
    monkeypatch.delenv("DEADTIME_URL", raising=False)


@pytest.fixture
async def rig(tmp_path, request):
    """TIC controls P0, and the loop with the odd name P1. TIC has a model under `@tuned`."""
    async with running(
        tmp_path, {"TIC": getattr(request, "param", {}), ODD: {"unit": "<b>[red]"}}
    ) as started:
        yield started
