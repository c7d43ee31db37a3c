"""The delay line and the discretisation against closed forms."""

import math

import numpy as np
import pytest

from deadtime.control.delay import DelayLine, in_scans
from deadtime.control.model import Transfer
from deadtime.control.sampling import Filter, sample


def test_rounding_does_not_cost_a_scan():
    assert in_scans(0.3, 0.1) == (3, 0)
    assert in_scans(0.25, 0.1) == (2, pytest.approx(0.5))


@pytest.mark.parametrize("scans", [0, 1, 7])
def test_the_delay_line_forgets_the_rounding_of_a_huge_value(scans):
    line, values = DelayLine(scans), [1e18, *range(1, 30)]
    assert [line.push(value) for value in values] == ([0] * scans + values)[:30]
    assert line.total == sum(values[30 - scans :])


@pytest.mark.parametrize("delay", [0, 0.2, 1.5, 1.8])
@pytest.mark.parametrize(
    ("num", "den", "step_response"),
    [
        ((3,), (1,), lambda t: 3),
        ((2,), (4, 1), lambda t: 2 - 2 * math.exp(-t / 4)),
        ((2,), (1e-4, 1), lambda t: 2),
        ((-6, 1), (2, 1), lambda t: 1 - 4 * math.exp(-t / 2)),
        ((1,), (4, 4, 1), lambda t: 1 - (1 + t / 2) * math.exp(-t / 2)),
        ((1,), (1, 0, 4), lambda t: (1 - math.cos(2 * t)) / 4),
        ((1, 1), (1, 0, 0), lambda t: t + t * t / 2),
    ],
)
def test_a_filter_meets_the_continuous_response_at_every_scan(num, den, step_response, delay):
    block = Filter(Transfer(num, den, delay), 0.5)
    for time in np.arange(1, 20) * 0.5:
        expected = step_response(time - delay) if time > delay else 0
        assert block.step(1.0) == pytest.approx(expected, abs=1e-12)


def test_lags_of_a_million_scans_keep_their_frequency_response():
    shape = Transfer((2,), tuple(np.poly([-1e-6] * 4) * 1e24))
    angle = np.geomspace(1e-12, 1e-4, 20)
    num, den = sample(shape, 1.0).at(angle)
    # The output is read at the end of the scan, half a scan after the middle of the held input.
    assert num / den == pytest.approx(shape.at(angle) * np.exp(0.5j * angle), rel=1e-6)
