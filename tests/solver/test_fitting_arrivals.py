from datetime import UTC, datetime

import numpy as np
import pytest

from evenbid_solver.estimation.fitting.arrivals import fit_arrivals

MONDAY_S = datetime(2027, 2, 1, tzinfo=UTC).timestamp()
HOURS = np.arange(168)
DAILY = 1 + 0.7 * np.cos(2 * np.pi * (HOURS - 20) / 24)
WEEKLY = DAILY * np.where(HOURS < 120, 0.8, 1.5)


def arrivals_at(weights, hours, rate=0.5):
    rng = np.random.default_rng(3)
    hour = np.repeat(hours, rng.poisson(3600 * rate * weights[hours % 168]))
    return MONDAY_S + 3600 * (hour + rng.random(len(hour)))


def fitted(time_s, zone="UTC"):
    found = fit_arrivals(time_s, None, zone)
    return len(time_s) / found.traffic_s, found


def test_a_week_gives_its_rate_and_profile_on_the_local_clock():
    time_s = arrivals_at(WEEKLY, np.arange(200))
    rate, found = fitted(time_s - 5.5 * 3600, "Asia/Kolkata")
    assert rate == pytest.approx(0.5, rel=0.01)
    assert found.traffic == pytest.approx(WEEKLY, rel=0.04)
    assert not found.notes


def test_one_odd_hour_is_kept():
    weights = DAILY + 3 * (HOURS == 100)
    assert fitted(arrivals_at(weights, HOURS))[1].traffic == pytest.approx(weights / weights.mean(), abs=0.15)


def test_level_traffic_gets_no_profile():
    rate, found = fitted(arrivals_at(np.ones(168), HOURS, rate=0.02))
    assert (rate, found.traffic) == (pytest.approx(0.02, rel=0.03), None)


def test_a_day_and_a_half_does_not_count_its_busy_hours_twice():
    rate, found = fitted(arrivals_at(DAILY, np.arange(14, 50)))
    assert (rate, found.traffic) == (pytest.approx(0.5, rel=0.02), pytest.approx(DAILY, abs=0.08))
    assert "misses 13" in found.notes[0]


def test_an_outage_and_a_stray_time_are_not_low_traffic():
    time_s = np.append(arrivals_at(DAILY, np.r_[0:60, 70:168]), 2e8)
    rate, found = fitted(time_s)
    assert (rate, found.traffic) == (pytest.approx(0.5, rel=0.01), pytest.approx(DAILY, abs=0.08))
    assert "2 silence(s)" in found.notes[0]


@pytest.mark.parametrize("is_open", [HOURS % 24 > 7, HOURS < 120], ids=["nights", "weekends"])
def test_a_silence_that_recurs_is_no_traffic(is_open):
    rate, found = fitted(arrivals_at(is_open * 1.0, np.arange(3 * 168), rate=0.1))
    assert rate == pytest.approx(0.1 * is_open.mean(), rel=0.02)
    assert found.traffic == pytest.approx(is_open / is_open.mean(), abs=0.1)


@pytest.mark.parametrize("step_s", [1, 60, 3600, 86400])
def test_coarse_times_cover_their_last_step(step_s):
    time_s = arrivals_at(np.ones(168), np.arange(48)) // step_s * step_s
    rate, found = fitted(time_s)
    assert (rate, found.traffic) == (pytest.approx(0.5, rel=0.01), None)


def test_a_last_hour_that_is_cut_short_is_not_a_quiet_hour():
    time_s = arrivals_at(np.ones(168), np.arange(10))
    rate, found = fitted(time_s[time_s < MONDAY_S + 9.1 * 3600] // 3600 * 3600)
    assert (rate, found.traffic) == (pytest.approx(0.5, rel=0.02), None)


def test_a_changed_sample_is_not_a_change_in_traffic():
    time_s = arrivals_at(DAILY, np.arange(48))
    is_late = time_s > MONDAY_S + 30 * 3600
    kept = ~is_late | (np.arange(len(time_s)) % 2 == 0)
    found = fit_arrivals(time_s[kept], (1 + is_late[kept]).astype(np.float32), "UTC")
    assert found.traffic == pytest.approx(DAILY, abs=0.08)


def test_one_instant_spans_nothing():
    assert fit_arrivals(np.full(5, MONDAY_S), None, "UTC") is None
