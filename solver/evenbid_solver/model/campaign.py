"""Campaigns and their sources, as configured. Amounts are currency units and prices are CPM.

Keys that only the service reads (`creative`, `match`, `exchange` and so on) pass through unchecked;
the service's subclasses give them types.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AwareDatetime,
    Field,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

from evenbid_solver.errors import EvenbidError
from evenbid_solver.model.fields import (
    MAX_DURATION_S,
    Currency,
    Identifier,
    Model,
    NonNegative,
    Positive,
    Probability,
    Seconds,
    TimeZone,
)
from evenbid_solver.model.law_specs import LawSpec
from evenbid_solver.model.money import MAX_AMOUNT

Auction = Literal["second_price", "first_price"]
Amount = Annotated[float, Field(gt=0, le=MAX_AMOUNT)]
HOURS_PER_WEEK = 168
MAX_CAPPED_IMPRESSIONS = 100
MAX_CAP_PERIOD_S = 90 * 86400
_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_HOURS_RULE = re.compile(r"(?:([a-z]{3})(?:-([a-z]{3}))?)?\s*(?:(\d\d?)(?::00)?-(\d\d?)(?::00)?)?")


def refuse_repeats(kind: str, ids: Iterable[str]) -> None:
    for id_, count in Counter(ids).items():
        if count > 1:
            raise ValueError(f"{count} {kind}s have the id {id_!r}; give each its own")


def hours_of_week(rule: str) -> set[int]:
    """The hours, from Monday 00:00, in a rule such as "mon-fri 9-17", "sat" or "22-2"."""
    found = _HOURS_RULE.fullmatch(rule.strip().lower())
    first, last, opens, closes = found.groups() if found else (None,) * 4
    opens_h, closes_h = int(opens or 0), int(closes or 24)
    days_known = {first, last} <= {*_DAYS, None}
    if not (first or opens) or not days_known or opens_h > 23 or closes_h > 24 or opens_h == closes_h:
        raise ValueError(f'{rule!r} is not a range of hours; write as in "mon-fri 9-17", "sat" or "22-2"')
    first_day = _DAYS.index(first or "mon")
    days = (_DAYS.index(last or first or "sun") - first_day) % 7 + 1
    length_h = (closes_h - opens_h - 1) % 24 + 1
    return {
        ((first_day + day) * 24 + opens_h + hour) % HOURS_PER_WEEK
        for day in range(days)
        for hour in range(length_h)
    }


class FloorBand(Model):
    """The share of a source's auctions that come with one floor. Shares are relative."""

    floor: NonNegative
    share: Positive
    price: LawSpec | None = None
    """Their own price law, which overrides the source's and a conversion band's."""

    @model_serializer(mode="wrap")
    def _without_an_absent_price(self, dump: SerializerFunctionWrapHandler) -> Any:
        """Digests of the dump name stored tables and learned models, so an unused key must not change it."""
        return {key: value for key, value in dump(self).items() if value is not None}


class ConversionBand(Model):
    """The share of a source's auctions at one conversion rate, with their own price law if it differs."""

    conversion_rate: Probability
    share: Positive
    price: LawSpec | None = None


class Source(Model):
    """One stream of auctions: the paper's j."""

    id: Identifier
    rate: NonNegative | None = None
    auction: Auction = "second_price"
    price: LawSpec | None = None
    floor: NonNegative = 0.0
    floors: tuple[FloorBand, ...] = ()
    soft_floor: NonNegative = 0.0
    impression_value: NonNegative = 1.0
    conversion_rate: Probability = 0.0
    conversion_rates: tuple[ConversionBand, ...] = ()
    conversion_value: NonNegative = 0.0
    match: Any = None

    @model_validator(mode="after")
    def _modelled_whole(self) -> Self:
        if (self.rate is None) != (self.price is None):
            missing = "rate" if self.rate is None else "price"
            raise ValueError(
                f"{missing} is missing; give both rate and price, or neither for feedback pacing"
            )
        return self

    @property
    def mean_conversion_rate(self) -> float:
        """ν for a request that gives none."""
        if not self.conversion_rates:
            return self.conversion_rate
        total = sum(band.share for band in self.conversion_rates)
        return sum(band.share * band.conversion_rate for band in self.conversion_rates) / total


class Objective(Model):
    """What the campaign maximises. `value` is the paper's linear α·impressions + δ·conversions."""

    kind: Literal["value", "least_cost", "reach_goal"] = "value"
    of: Literal["impressions", "conversions"] = "impressions"
    goal: Annotated[int, Field(gt=0)] | None = None
    zero_cost: Annotated[float, Field(ge=1, le=1e15)] = 2.0
    """What 1/I counts as at I = 0."""

    @model_validator(mode="after")
    def _goal_where_needed(self) -> Self:
        if (self.kind == "reach_goal") != (self.goal is not None):
            raise ValueError('goal goes with kind = "reach_goal"; give both or neither')
        return self


class FrequencyCap(Model):
    """At most `impressions` for one user in any span of `per`."""

    impressions: Annotated[int, Field(ge=1, le=MAX_CAPPED_IMPRESSIONS)]
    per_s: Seconds = Field(alias="per")

    @field_validator("per_s")
    @classmethod
    def _can_be_remembered(cls, per_s: float) -> float:
        if not 1 <= per_s <= MAX_CAP_PERIOD_S:
            raise ValueError('give a period from "1s" to "90d"')
        return per_s


class Audience(Model):
    """The people behind a campaign's auctions. Forecasts need it to tell what a frequency cap removes."""

    users: Annotated[float, Field(ge=1, le=1e12)]
    """How many usable ids its auctions come from."""
    with_id: Annotated[float, Field(gt=0, le=1)] = 1.0
    """The share of its auctions that have a usable id."""
    spread: Annotated[float, Field(ge=0, le=5)] = 1.0
    """The standard deviation of how often users come, over its mean. 0 is all alike."""


class Campaign(Model):
    """A budget, a flight, and the sources to spend it on."""

    id: Identifier
    budget: Amount
    start: AwareDatetime | None = None
    end: AwareDatetime | None = None
    duration_s: Seconds | None = Field(None, alias="duration")
    max_bid: Annotated[float, Field(gt=0, le=1e9)]
    notice_window_s: Seconds = Field(60.0, alias="notice_window")
    full_hold_s: Seconds | None = Field(None, alias="full_hold")
    """How long a bid is held at its full price, before a reserve stands in. None is its whole window."""
    conversion_window_s: Seconds = Field(30 * 86400.0, alias="conversion_window")
    max_overspend: NonNegative = 0.0
    overspend_penalty: Annotated[float, Field(gt=0)] | None = None
    learn: bool = True
    policy: Literal["auto", "fluid", "feedback"] = "auto"
    """`auto` is the table where there is a price law, and feedback where there is none."""
    objective: Objective = Objective()
    max_cpm: Positive | None = None
    max_cpa: Positive | None = None
    daily_cap: Amount | None = None
    frequency_caps: tuple[FrequencyCap, ...] = Field((), alias="frequency_cap", max_length=8)
    without_user_id: Literal["skip", "bid"] = "skip"
    """What a campaign with a frequency cap does about a request with no usable id."""
    frequency_hold_s: Seconds | None = Field(None, alias="frequency_hold")
    """How long a bid with no notice yet counts against its user's cap. The service has a default."""
    audience: Audience | None = None
    time_zone: TimeZone = "UTC"
    traffic: tuple[NonNegative, ...] | None = None
    """A relative weight for each hour of the week from Monday 00:00. The loader reads it from a file."""
    hours: tuple[str, ...] = ()
    sources: tuple[Source, ...] = Field((Source(id="default"),), alias="source", min_length=1, max_length=255)
    creatives: Any = Field((), alias="creative")
    seat: Any = None

    @field_validator("frequency_caps", mode="before")
    @classmethod
    def _one_or_several(cls, caps: Any) -> Any:
        return (caps,) if isinstance(caps, dict | FrequencyCap) else caps

    @field_validator("traffic")
    @classmethod
    def _whole_week(cls, weights: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if weights is not None and (len(weights) != HOURS_PER_WEEK or not any(weights)):
            raise ValueError("give 168 weights, one for each hour of the week, not all 0")
        return weights

    @field_validator("hours")
    @classmethod
    def _readable_hours(cls, rules: tuple[str, ...]) -> tuple[str, ...]:
        for rule in rules:
            hours_of_week(rule)
        return rules

    @model_validator(mode="after")
    def _has_a_flight(self) -> Self:
        if self.duration_s is not None:
            if self.start or self.end:
                raise ValueError("duration stands in place of start and end; remove it, or them")
        elif self.start is None or self.end is None:
            raise ValueError('give both start and end, or a duration such as "7d"')
        elif not 0 < (self.end - self.start).total_seconds() <= MAX_DURATION_S:
            raise ValueError("end must be after start, by ten years at most; move one of them")
        return self

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        refuse_repeats("source", (source.id for source in self.sources))
        if self.budget * (1 + self.max_overspend) > MAX_AMOUNT:
            raise ValueError(f"budget × (1 + max_overspend) is above {MAX_AMOUNT:,}; lower one of them")
        needs_law = self.policy == "fluid" or self.objective.kind != "value" or self.overspend_penalty
        lawless = [source.id for source in self.sources if source.price is None]
        if lawless and (needs_law or (len(lawless) < len(self.sources) and self.policy == "auto")):
            raise ValueError(
                f'source {lawless[0]!r} has no rate and price; give them, or use plain policy = "feedback"'
            )
        return self

    @model_validator(mode="after")
    def _objective_can_be_served(self) -> Self:
        if self.objective.kind == "value":
            return self
        if self.overspend_penalty or self.policy != "auto":
            other = "overspend_penalty" if self.overspend_penalty else f'policy = "{self.policy}"'
            raise ValueError(f'objective "{self.objective.kind}" does not go with {other}; remove one')
        if self.objective.of == "conversions" and not any(s.mean_conversion_rate for s in self.sources):
            raise ValueError(
                "the objective counts conversions, but no source has any; give a conversion_rate"
            )
        return self

    @property
    def uses_feedback(self) -> bool:
        return self.policy == "feedback" or any(source.price is None for source in self.sources)

    @property
    def open_hours(self) -> frozenset[int]:
        """The hours of the week, from Monday 00:00 local time, in which the campaign bids."""
        if not self.hours:
            return frozenset(range(HOURS_PER_WEEK))
        return frozenset().union(*map(hours_of_week, self.hours))

    def flight(self, first_served_s: float) -> tuple[float, float]:
        """Start and end in epoch seconds. A `duration` runs from `first_served_s`."""
        if isinstance(self.start, datetime) and isinstance(self.end, datetime):
            return self.start.timestamp(), self.end.timestamp()
        return first_served_s, first_served_s + (self.duration_s or 0.0)


class Config(Model):
    """A configuration file."""

    currency: Currency = "USD"
    campaigns: tuple[Campaign, ...] = Field((), alias="campaign")
    currency_rates: Any = None
    exchanges: Any = Field((), alias="exchange")
    service: Any = None

    @model_validator(mode="after")
    def _distinct_campaigns(self) -> Self:
        refuse_repeats("campaign", (campaign.id for campaign in self.campaigns))
        return self

    def campaign(self, campaign_id: str | None = None) -> Campaign:
        """The campaign with this id, or the only one."""
        campaign_id = campaign_id and unicodedata.normalize("NFC", campaign_id)
        chosen = [campaign for campaign in self.campaigns if campaign_id in (None, campaign.id)]
        if len(chosen) == 1:
            return chosen[0]
        known = ", ".join(campaign.id for campaign in self.campaigns[:20]) or "none"
        problem = "name a campaign with --campaign" if campaign_id is None else f"no campaign {campaign_id!r}"
        raise EvenbidError(f"{problem}; the configuration has: {known}")
