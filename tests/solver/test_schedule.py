from datetime import date, datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.schedule import Schedule

HOUR, DAY = 3600, 86400
RISING = tuple(range(1, 169))


def at(text, zone="UTC"):
    return datetime.fromisoformat(text).replace(tzinfo=ZoneInfo(zone)).timestamp()


def schedule_of(start_s, length_s, **keys):
    campaign = Campaign(id="c", budget=100, duration=length_s, max_bid=1, **keys)
    return Schedule(campaign, start_s, start_s + length_s)


def test_flat_traffic_time_is_clock_time():
    schedule = schedule_of(1000.25, 100)
    assert schedule.flight_s == 100
    assert [schedule.time_left_s(now) for now in (0, 1000.25, 1040.25, 1100.25, 9e9)] == [100, 100, 60, 0, 0]


def test_weights_average_one_over_a_week():
    assert schedule_of(at("2027-01-06 05:20"), 7 * DAY, traffic=RISING).flight_s == pytest.approx(7 * DAY)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(
    zone=st.sampled_from(
        ["UTC", "Europe/Paris", "Asia/Kathmandu", "America/St_Johns", "Australia/Lord_Howe", "America/Havana"]
    ),
    start=st.sampled_from(
        ["2027-03-12", "2027-03-26", "2027-04-01", "2027-10-01", "2027-10-29", "2027-11-05"]
    ),
    quarters=st.integers(1, 600),
    hours=st.sampled_from([(), ("mon-fri 9-17",), ("sat 22-3", "tue")]),
)
def test_time_left_is_the_sum_over_local_quarter_hours(zone, start, quarters, hours):
    start_s = at(start) + 900
    schedule = schedule_of(start_s, quarters * 900, traffic=RISING, time_zone=zone, hours=hours)
    open_hours = Campaign(id="c", budget=1, duration=1, max_bid=1, hours=hours).open_hours
    left_s = 0.0
    for quarter in reversed(range(quarters)):
        now_s = start_s + quarter * 900
        local = datetime.fromtimestamp(now_s, ZoneInfo(zone))
        hour = local.weekday() * 24 + local.hour
        left_s += 900 * RISING[hour] / 84.5 * (hour in open_hours)
        assert schedule.time_left_s(now_s) == pytest.approx(left_s, abs=1e-6)
        assert schedule.is_open(now_s) == (hour in open_hours)
        assert schedule.day(now_s)[0] == local.toordinal()
    assert schedule.flight_s == pytest.approx(left_s, abs=1e-6)
    assert sum(day.traffic_s for day in schedule.days()) == pytest.approx(left_s, abs=1e-6)
    assert sum((end - begin) * weight for begin, end, weight in schedule.spans()) == pytest.approx(left_s)


def test_hours_hold_outside_the_flight_too():
    schedule = schedule_of(at("2027-06-01"), DAY, hours=("9-17",), time_zone="Asia/Kolkata")
    assert not schedule.is_open(at("2027-01-01 03:29:59"))
    assert schedule.is_open(at("2027-01-01 03:30"))


@pytest.mark.parametrize(
    ("zone", "day", "hours"),
    [
        ("Europe/Paris", "2027-03-28", 23),
        ("Europe/Paris", "2027-10-31", 25),
        ("Australia/Lord_Howe", "2027-10-03", 23.5),
        ("America/Havana", "2027-03-14", 23),
        ("America/Havana", "2027-11-07", 25),
        ("America/Santiago", "2027-04-03", 25),
    ],
)
def test_days_on_which_the_clocks_change(zone, day, hours):
    noon_s = at(f"{day} 12:00", zone)
    schedule = schedule_of(noon_s - 3 * DAY, 6 * DAY, time_zone=zone)
    ordinal = date.fromisoformat(day).toordinal()
    yesterday, begins_s = schedule.day(noon_s - DAY)
    assert yesterday == schedule.day(begins_s - 1e-6)[0] == ordinal - 1
    assert schedule.day(begins_s) == (ordinal, begins_s + hours * HOUR)
    assert schedule.day(begins_s + hours * HOUR)[0] == ordinal + 1


def spend_by_day(schedule, budget, cap):
    """What a policy spends that always goes at budget given / time left."""
    spends = []
    for day in schedule.days():
        spent = 0.0
        for now_s in range(int(day.start_s), int(day.end_s), HOUR):
            left_s = schedule.time_left_s(now_s)
            paced = schedule.paced_budget_left(now_s, budget - sum(spends) - spent, cap - spent)
            spent += paced * (1 - schedule.time_left_s(now_s + HOUR) / left_s) if left_s else 0
        spends.append(spent)
    return spends


@pytest.mark.parametrize(
    ("cap", "expected"),
    [(100, [10, 10, 40]), (30, [15, 15, 30]), (20, [20, 20, 20]), (5, [5, 5, 5])],
)
def test_quiet_days_make_up_for_a_capped_busy_day(cap, expected):
    traffic = (1,) * 48 + (4,) * 24 + (1,) * 96
    schedule = schedule_of(at("2027-01-04"), 3 * DAY, traffic=traffic, daily_cap=cap)
    assert spend_by_day(schedule, 60, cap) == pytest.approx(expected)


def test_a_cap_is_paced_over_a_25_hour_day():
    midnight_s = at("2027-10-31", "Europe/Paris")
    schedule = schedule_of(midnight_s, 49 * HOUR, time_zone="Europe/Paris", daily_cap=25)
    assert schedule.paced_budget_left(midnight_s, 100, 25) == pytest.approx(49)
    assert schedule.paced_budget_left(midnight_s + HOUR, 100, 0) == 0
    assert schedule.paced_budget_left(midnight_s + 30 * HOUR, 100, 7) == 7
