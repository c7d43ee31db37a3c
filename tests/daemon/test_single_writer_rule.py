"""The single-writer guard in simulated time, where every race can be tried."""

import heapq
import math
import random

import pytest

from deadtime.daemon.alive_counter import AliveCounter
from deadtime.daemon.single_writer import SingleWriter, WriterState

SCAN = 0.1


def run(guard, register, start, scans):
    """Scan alone against a register, which is a list of one value."""
    for k in range(scans):
        now = start + k * SCAN
        guard.observe(register[0], now)
        if guard.beating:
            register[0] = guard.next_beat()
            guard.beat_sent(now)
    return start + scans * SCAN


def writer():
    guard, register = SingleWriter(1.0), [0.0]
    now = run(guard, register, 0.0, 20)
    assert guard.holds(now)
    return guard, register, now


@pytest.mark.parametrize("freeze", [False, True])
def test_two_daemons_never_both_go_on_writing_mvs(freeze):
    """They start within a scan of each other, or one wakes just as the other takes over."""
    for seed in range(200):
        rng = random.Random(seed)
        random.seed(seed)
        guards, register, mv_writes = [SingleWriter(1.0), SingleWriter(1.0)], 0.0, ([], [])
        second_starts = 2.0 * freeze + rng.uniform(0, SCAN) * rng.choice((0.01, 1))
        wakes = rng.uniform(2.9, 3.6)
        events = [(0.0, 0, "read", 0.0), (second_starts, 1, "read", 0.0)]
        while events[0][0] < 8:
            now, who, what, started = heapq.heappop(events)
            guard = guards[who]
            if what == "write":
                register = guard.next_beat()
                guard.beat_sent(started)
            elif freeze and who == 0 and 2.0 < now < wakes:
                heapq.heappush(events, (wakes, who, "read", 0.0))
            else:
                guard.observe(register, now)
                if guard.holds(now):
                    mv_writes[who].append(now)
                if guard.beating:
                    heapq.heappush(events, (now + rng.uniform(0.001, 0.06), who, "write", now))
                heapq.heappush(events, (now + SCAN, who, "read", 0.0))

        assert {guard.state for guard in guards} == {WriterState.WRITER, WriterState.RIVAL}, seed
        first, second = mv_writes
        if freeze:
            assert not second or first[-1] < second[0], seed
        else:
            assert not (first and second), seed


def test_it_watches_for_a_whole_window_and_one_jump_only_restarts_the_watch():
    guard, register = SingleWriter(1.0), [7.0]
    now = run(guard, register, 0.0, 10)
    assert register == [7.0]
    register[0] = 0.0
    now = run(guard, register, now, 10)
    assert (guard.state, register) == (WriterState.WATCHING, [0.0])
    assert guard.holds(run(guard, register, now, 6))


@pytest.mark.parametrize("landed", [False, True])
def test_our_own_unconfirmed_write_is_no_rival(landed):
    guard, register, now = writer()
    unconfirmed = guard.next_beat()
    guard.link_lost()
    assert not guard.holds(now)
    guard.observe(unconfirmed if landed else register[0], now + 30)
    guard.observe(unconfirmed, now + 30.1)
    assert guard.holds(now + 30.1)
    assert not guard.contested(now + 30.1)


def test_after_a_reboot_of_the_plc_it_watches_again():
    guard, register, now = writer()
    guard.link_lost()
    register[0] = 0.0
    now = run(guard, register, now + 0.2, 9)
    assert (guard.state, register) == (WriterState.WATCHING, [0.0])
    assert guard.holds(run(guard, register, now, 8))


def test_a_rival_is_not_forgotten_because_its_heartbeat_cannot_be_read():
    guard = SingleWriter(1.0)
    for k in range(3):
        guard.observe(float(k), k * SCAN)
    run(guard, [math.nan], 0.3, 50)
    assert guard.state is WriterState.RIVAL


def test_a_stall_of_the_whole_device_is_not_taken_for_the_rivals_end():
    guard = SingleWriter(1.0)
    for value, now in ((1, 0.0), (2, 0.1), (3, 0.2), (3, 5.0), (3, 5.1)):
        guard.observe(value, now)
    assert guard.state is WriterState.RIVAL


def test_a_slow_read_that_returns_after_a_quick_one_is_ignored():
    guard, _, now = writer()
    for old_value in (50_000, 50_001):
        guard.observe(old_value, now - 0.5)
    assert not guard.contested(now)


@pytest.mark.parametrize(("holds", "highest"), [(127, 127), (2**32 - 1, 32767)])
def test_the_heartbeat_fits_every_integer_type(holds, highest):
    guard = SingleWriter(1.0)
    assert {guard.next_beat(holds) for _ in range(highest)} == set(range(1, highest + 1))


def test_a_plc_counts_as_running_only_while_its_counter_moves():
    counter = AliveCounter()
    readings = [5, 5, 6, 6, math.nan, 6, 7]
    verdicts = [counter.running(value, now, 2.5) for now, value in enumerate(readings)]
    assert verdicts == [None, None, True, True, True, False, True]


def test_of_two_that_began_while_no_heartbeat_landed_only_one_goes_on():
    first, register, now = writer()
    guards = first, SingleWriter(1.0)
    for k in range(100):
        at, lands = now + k * SCAN, k >= 15
        for guard in guards:
            guard.observe(register[0], at)
        if k == 14:
            assert all(guard.holds(at) for guard in guards)
        if k > 15:
            assert not all(guard.holds(at) for guard in guards)
        for guard in (guard for guard in guards if guard.beating):
            beat = guard.next_beat()
            register[0] = beat if lands else register[0]
            guard.beat_sent(at, confirmed=lands)
    assert {guard.state for guard in guards} == {WriterState.WRITER, WriterState.RIVAL}


def test_a_writer_too_slow_to_beat_gives_way_to_one_that_began_meanwhile():
    guard, register, now = writer()
    for at in (now + 0.5, now + 1.2):
        guard.observe(register[0], at)
    assert guard.holds(now + 1.2)
    guard.next_beat()
    guard.beat_sent(now + 1.2)
    guard.observe(50_000, now + 1.9)
    assert not guard.holds(now + 1.9)
