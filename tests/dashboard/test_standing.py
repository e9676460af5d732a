"""Flights told a minute at a time, and what the dashboard then says of them."""

import re
import tomllib
from collections import Counter

import numpy as np
import pytest

from evenbid_service.campaigns.stored import StoredCampaign
from evenbid_service.config.service import ServiceConfig
from evenbid_service.dashboard import wording
from evenbid_service.dashboard.activity import Watch
from evenbid_service.dashboard.series import FLIGHT, Series, take_reading
from evenbid_service.dashboard.standing import Urgency, standing_of
from evenbid_service.ledger import Balance
from evenbid_service.reasons import Reason
from tests.service.configs import campaign

MINUTES = 100


class Flight:
    """A budget of 100 over 100 minutes, so the plan is 1 a minute."""

    def __init__(self, **keys):
        text = campaign(budget=100, flight=f'duration = "{MINUTES}m"', **keys)
        self.stored = StoredCampaign(
            definition=ServiceConfig.model_validate(tomllib.loads(text)).campaigns[0], first_served_s=0.0
        )
        self.watch, self.series = Watch(self.stored, 0.0), Series(FLIGHT, None)
        self.now_s, self.balance, self.counts, self.requests = 0.0, Balance(), Counter(), 0
        self._look()

    def run(self, minutes, spend=1.0, wins=100, bids=300, bid_cpm=2, late=0, requests=1000, **no_bids):
        for _ in range(minutes):
            self.now_s += 60
            self.requests += requests
            self.balance.spent_nanos += round(spend * 1e9)
            self.balance.wins += wins
            self.balance.late += late
            self.counts.update({"bids/table": bids, "bid_cpm_sum": bids * bid_cpm})
            self.counts.update({f"no_bids/{reason}": count for reason, count in no_bids.items()})
            self._look()
        return self

    def stall(self, minutes, **keys):
        return self.run(minutes, **{"spend": 0, "wins": 0, "bids": 0, **keys})

    def change(self, status="active", **keys):
        self.stored = self.stored.changed(
            status=status, definition=self.stored.definition.model_copy(update=keys)
        )
        self.watch = Watch(self.stored, self.now_s)
        self._look()
        return self

    def _look(self):
        reading = take_reading(self.now_s, self.stored, self.balance, dict(self.counts), self.requests)
        activity = self.watch.see(reading, self.stored.status == "active")
        self.series.add(reading)
        self.watch.take_pace(self.series)
        self.standing = standing_of(self.stored, self.watch.schedule, self.balance, activity, self.now_s)

    @property
    def said(self):
        return [(concern.urgency.name, concern.title) for concern in self.standing.concerns]


def test_wins_that_wait_for_their_bills_are_no_concern_until_the_bills_fail_to_come():
    flight = Flight()
    for _ in range(30):
        flight.balance.awaiting_bill_nanos = flight.balance.announced_nanos = (
            int(flight.now_s / 60 + 1) * 10**9
        )
        assert flight.stall(1, bids=300).said == []
    flight.balance.awaiting_bill_nanos = 10**9
    assert ("WARNING", "Wins are not billed") in flight.stall(1, bids=300).said


def test_an_even_flight_needs_no_attention_and_is_projected_to_finish():
    flight = Flight()
    assert (flight.said, flight.standing.projected_spent) == ([], None)
    flight.run(40)
    assert flight.said == []
    assert (flight.standing.projected_spent, flight.standing.runs_out_s) == (pytest.approx(100), None)


@pytest.mark.parametrize(
    ("keys", "urgency", "title"),
    [
        ({"requests": 0}, "STOPPED", "No bid requests arrive"),
        ({}, "STOPPED", "No request matches it"),
        ({"no_creative": 90, "below_floor": 10}, "STOPPED", "Not bidding: no creative fits"),
        ({"below_floor": 100}, "STOPPED", "Not bidding: floor too high"),
        ({"budget_held": 100}, "STOPPED", "Not bidding: money held for open bids"),
        ({"daily_cap": 100}, "NOTE", "Daily cap reached"),
        ({"bids": 300}, "STOPPED", "Bids, but no wins"),
    ],
)
def test_a_campaign_that_stops_buying_says_why_and_stops_saying_so(keys, urgency, title):
    flight = Flight().run(20).stall(3, **keys)
    assert flight.said == [(urgency, title)]
    assert flight.run(3, spend=2, wins=200).said == []


@pytest.mark.parametrize(
    ("keys", "title"),
    [
        ({}, "Behind plan"),
        ({"bid_cpm": 10}, "Behind: bidding its maximum"),
        ({"blocked": 900}, "Behind: blocked by the seller"),
    ],
)
def test_half_the_pace_is_projected_to_half_the_budget_with_its_cause(keys, title):
    flight = Flight().run(30, spend=0.5, **keys)
    assert flight.said == [("WARNING", title)]
    assert flight.standing.projected_spent == pytest.approx(50)


def test_twice_the_pace_runs_out_at_half_time():
    flight = Flight().run(20, spend=2)
    assert flight.said == [("WARNING", "Spending too fast")]
    assert flight.standing.runs_out_s == pytest.approx(50 * 60, abs=2)


def test_the_projection_follows_traffic_time():
    flight = Flight(keys='hours = ["0-1"]').run(30, spend=1)  # The flight begins at midnight.
    assert flight.standing.projected_spent == pytest.approx(60)


def test_catching_up_after_a_top_up_or_a_pause_is_no_cause_for_attention():
    assert Flight().run(50).change(budget=200.0).run(3, spend=3).said == []
    paused = Flight().run(20).change("paused").stall(20, paused=1000)
    assert (paused.said, paused.standing.projected_spent) == ([("NOTE", "Paused")], 20)
    assert paused.change().run(3, spend=80 / 60).said == []


def test_far_behind_is_flagged_from_the_books_alone_and_under_a_daily_cap():
    flight = Flight().stall(44).change()  # The keeper has only just started.
    assert flight.said == [("WARNING", "Behind plan")]
    assert flight.run(26, spend=100 / 56).said == []
    assert Flight().run(5).stall(30, daily_cap=100).said[0] == ("WARNING", "Behind: daily cap reached")


def test_silence_is_flagged_within_minutes_where_no_rate_is_given():
    assert Flight(source="").stall(3, requests=0).said == [("STOPPED", "No bid requests arrive")]


@pytest.mark.parametrize(("estimated", "urgency"), [(1, "NOTE"), (50, "WARNING")])
def test_bills_charged_as_estimates_are_told(estimated, urgency):
    flight = Flight().run(10)
    flight.balance.estimated = estimated
    assert flight.run(1).said == [(urgency, "Bills charged as estimates")]


@pytest.mark.parametrize(("held", "said"), [(5, []), (15, [("WARNING", "Holds cost delivery")])])
def test_a_few_seconds_of_grants_are_not_taken_for_costly_holds(held, said):
    flight = Flight()
    flight.balance.held_nanos = held * 10**9
    assert flight.run(10, bids=30_000).said == said  # It bids 1 a second.


def test_late_wins_and_overspend_are_told():
    assert Flight().run(10, late=5).said == [("WARNING", "Wins arrive late")]
    assert Flight().run(10).change(budget=9.0).said[0] == ("WARNING", "Spent more than its limit")


def test_sitting_out_floors_while_ahead_of_plan_is_only_a_note():
    flight = Flight().run(1, spend=10, wins=1).stall(3, below_floor=100)
    assert flight.said == [("NOTE", "Not bidding: floor too high")]


@pytest.mark.parametrize("wins_a_minute", [0.2, 2, 50])
def test_chance_alone_seldom_raises_a_concern(wins_a_minute):
    rng, alarms = np.random.default_rng(1), 0
    for _ in range(10):
        flight = Flight(max_bid=4000 / wins_a_minute)  # Four times a win's mean cost.
        for minute in range(MINUTES - 1):
            pace = max(100 - flight.standing.spent, 0) / (MINUTES - minute)
            wins = int(rng.poisson(wins_a_minute * pace))
            cost = min(rng.exponential(1 / wins_a_minute, wins).sum(), 100 - flight.standing.spent)
            flight.run(1, spend=cost, wins=wins, bids=30 * wins_a_minute)
            alarms += any(concern.urgency > Urgency.NOTE for concern in flight.standing.concerns)
    assert alarms <= 0.01 * 10 * MINUTES


def test_every_reason_has_words_and_they_name_real_keys():
    assert wording.REASONS.keys() == set(Reason)
    schema = ServiceConfig.model_json_schema()
    keys = {key for model in (schema, *schema["$defs"].values()) for key in model.get("properties", ())}
    all_words = [
        *wording.REASONS.values(),
        *(w for w in vars(wording).values() if type(w) is wording.Explanation),
    ]
    named = {name for words in all_words for name in re.findall("`(.*?)`", words.advice)}
    named -= {"evenbid check", "evenbid explain", "/readyz"}
    assert {part for name in named for part in name.partition(" =")[0].split(".")} <= keys
