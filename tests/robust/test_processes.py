"""The benchmark of realistic processes: the processes, the measurements, and a few of its rows."""

import numpy as np
import pytest

from benchmarks.processes.baseline import pi_settings, under_pi
from benchmarks.processes.cache import Cache
from benchmarks.processes.campaign import KICK_STEP, Campaign
from benchmarks.processes.catalogue import PROCESSES
from benchmarks.processes.comparison import compare, summary


@pytest.mark.parametrize("kind", PROCESSES.values())
def test_a_process_rests_at_its_published_operating_point(kind):
    process = kind(None)
    for _ in range(20 if kind.unstable else 100):
        readings = process.run([loop.mv for loop in kind.loops])
    for reading, loop in zip(readings, kind.loops, strict=True):
        assert reading == pytest.approx(loop.pv, abs=0.015 * np.ptp(loop.pv_range))


def test_the_baseline_is_simc_and_its_kick_is_measured():
    kind = PROCESSES["StickyValve"]
    # 3 exp(-10 s) / (10 s + 1), with half a scan more for the held MV.
    [(gain, integral_time)] = pi_settings(kind)
    assert (gain, integral_time) == pytest.approx((10 / (2 * 3 * 10.5), 10), rel=0.01)
    score = Campaign(under_pi(kind(None))).run(0)
    # The MV overshoots the move that the step needs in the end, 1 / 3 for each unit, a little.
    assert 1 < score.kick * 100 / (KICK_STEP * 300 / 3) < 1.2
    assert score.hunts == 0


def test_a_cached_run_gives_the_same_figures(tmp_path):
    first, again = (compare(PROCESSES["VanDeVusse"], [3], cache=Cache(tmp_path)) for _ in range(2))
    assert len(list(tmp_path.iterdir())) == 2
    assert first.scores == again.scores
    assert first.ratio("iae") < 1
    assert "| 1 of 1 |" in summary([first])


def test_a_curved_response_that_is_not_yet_proven_is_tested_for_longer(tmp_path):
    # The titration curve leaves so much misfit that this seed's first fit lacks the evidence.
    row = compare(PROCESSES["PH"], [500], cache=Cache(tmp_path))
    assert "| 1 of 1 |" in summary([row])
