"""What the campaign in the form would buy, on the best that the service knows of its market."""

from contextlib import closing, suppress
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from typing import Any, Self

from evenbid_service.campaigns.catalog import Catalog
from evenbid_service.campaigns.model_cache import ModelCache
from evenbid_service.campaigns.stored import StoredCampaign, read_all
from evenbid_service.config.reach import flights_of
from evenbid_service.config.service import ServedCampaign, ServedSource, ServiceConfig
from evenbid_service.dashboard.drafts import drafted
from evenbid_service.ledger import Store, StoreUnavailable
from evenbid_service.setup import Setup
from evenbid_solver.errors import InvalidKeys
from evenbid_solver.evaluation.forecast.window import holding_window_s
from evenbid_solver.evaluation.simulation.rivals import rivalries
from evenbid_solver.evaluation.simulation.setting import has_law
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM, to_amount
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.wording import listed

_DRAFT_ID = "this campaign"
_MARKET_KEYS = ("rate", "price", "auction", "floors")
_BEST_FIRST = ("learned", "given", "same_targeting", "other_targeting", "unknown")


@dataclass(frozen=True)
class _KnownMarket:
    """A source of a stored campaign, as configured and as learned."""

    campaign_id: str
    configured: ServedSource
    learned: ServedSource


@dataclass(frozen=True)
class Portfolio:
    """What a forecast needs of the ledger. `spent` lacks the campaigns whose books are unavailable."""

    saved: StoredCampaign | None
    """The campaign in the form, unless it is new."""
    stored: dict[str, StoredCampaign]
    spent: dict[str, float]

    @classmethod
    def read(cls, store: Store, saved: StoredCampaign | None, stored: dict[str, StoredCampaign]) -> Self:
        """Raises `StoreUnavailable` only for the books of `saved`, as what is left of it is then unknown."""
        balances = store.balances([saved.definition.id]) if saved else {}
        with suppress(StoreUnavailable):
            balances |= store.read_available(store.balances, stored)[0]
        return cls(saved, stored, {id_: to_amount(each.spent_nanos) for id_, each in balances.items()})


def forecast_draft(setup: Setup, now_s: float, campaign_id: str, keys: dict[str, Any]) -> dict[str, Any]:
    with closing(setup.open_store(lambda: now_s)) as store:
        saved = Catalog(store, lambda: now_s).get(campaign_id) if campaign_id else None
        portfolio = Portfolio.read(store, saved, read_all(store.changed_campaigns(None)[1]))
    return forecast_among(setup, now_s, portfolio, keys)


def forecast_among(setup: Setup, now_s: float, portfolio: Portfolio, keys: dict[str, Any]) -> dict[str, Any]:
    """For a campaign under way, this is the rest of its flight with the rest of its budget."""
    # Workers import this module only to name this function to the side process, and need no SciPy.
    from evenbid_solver.evaluation.forecast.advice import Advice
    from evenbid_solver.evaluation.forecast.outlook import forecast

    stored, spent = portfolio.stored, portfolio.spent
    draft = _usable_draft(setup.config, portfolio.saved, now_s, keys)
    cache = ModelCache(setup.state_dir)
    models = {id_: cache.model(each.definition)[0] for id_, each in stored.items()}
    known = [
        _KnownMarket(id_, configured, learned)
        for id_, each in stored.items()
        for configured, learned in zip(each.definition.sources, models[id_].sources, strict=True)
        if learned.price is not None
    ]
    sources, market, lender = _with_markets(draft.definition, known)
    campaign = draft.definition.model_copy(update={"sources": sources})
    rest = _rest_of(draft, campaign, spent[campaign.id] if portfolio.saved else 0.0, now_s)
    if rest is None:
        is_over = draft.flight(now_s)[1] <= now_s
        why = "Its end has passed. Give it a later one" if is_over else "Its budget is spent. Raise it"
        return {"nothing_left": f"{why} to buy more."}

    campaign, schedule = rest
    active = [id_ for id_, each in stored.items() if id_ != campaign.id and each.status == "active"]
    others = (_rest_of(stored[id_], models[id_], spent[id_], now_s) for id_ in active if id_ in spent)
    rivalry = rivalries(flights_of([rest, *filter(None, others)]), [campaign.id]).get(campaign.id)
    window_s = holding_window_s(campaign, setup.config)
    outlook = forecast(campaign, schedule, window_s, setup.state_dir, rivalry, quick=True)
    warnings = list(outlook.warnings)
    if left_out := sorted(id_ for id_ in active if id_ not in spent and stored[id_].flight(now_s)[1] > now_s):
        message = (
            f"this leaves out competition from {listed(left_out)}, whose books are unavailable, so it may "
            "buy less or pay more than is shown"
        )
        warnings.insert(0, Advice("unavailable", message))
    return {
        "budget": campaign.budget,
        "is_rest": campaign.budget < draft.definition.budget,
        "total": asdict(outlook.total),
        "fewest_impressions": int(outlook.total.spent.mean * IMPRESSIONS_PER_CPM / campaign.max_bid + 1e-6),
        "days": [{"date": day.date, "spent": day.spent.mean} for day in outlook.days],
        "warnings": warnings,
        "market": market if has_law(campaign) else "unknown",
        "borrowed_from": lender,
    }


def _usable_draft(
    config: ServiceConfig, saved: StoredCampaign | None, now_s: float, keys: dict[str, Any]
) -> StoredCampaign:
    """A name or a creative that is half written does not hold up the forecast."""
    keys = keys | {"id": saved.definition.id if saved else _DRAFT_ID}
    try:
        return drafted(config, saved, now_s, keys)
    except InvalidKeys:
        return drafted(config, saved, now_s, {key: keys[key] for key in keys if key != "creative"})


def _rest_of(
    stored: StoredCampaign, model: ServedCampaign, spent: float, now_s: float
) -> tuple[ServedCampaign, Schedule] | None:
    start_s, end_s = stored.flight(now_s)
    start_s = max(start_s, now_s)
    if end_s <= start_s or spent >= model.budget:
        return None
    start, end = (datetime.fromtimestamp(edge_s, UTC) for edge_s in (start_s, end_s))
    rest = model.model_copy(
        update={"budget": model.budget - spent, "start": start, "end": end, "duration_s": None}
    )
    return rest, Schedule(rest, start_s, end_s)


def _with_markets(
    campaign: ServedCampaign, known: list[_KnownMarket]
) -> tuple[tuple[ServedSource, ...], str, str | None]:
    """Each source with a market; and of these markets, the least certain one's origin and its campaign."""
    found = [_market_for(campaign.id, source, known) for source in campaign.sources]
    _, market, lender = max(found, key=lambda each: _BEST_FIRST.index(each[1]))
    return tuple(source for source, _, _ in found), market, lender


def _market_for(
    campaign_id: str, source: ServedSource, known: list[_KnownMarket]
) -> tuple[ServedSource, str, str | None]:
    def taken_from(other: _KnownMarket) -> ServedSource:
        return source.model_copy(update={key: getattr(other.learned, key) for key in _MARKET_KEYS})

    alike = [other for other in known if other.configured.match == source.match]
    for own in (other for other in alike if other.campaign_id == campaign_id):
        is_as_saved = all(
            getattr(own.configured, key) == getattr(source, key) for key in ("id", *_MARKET_KEYS)
        )
        if is_as_saved and own.learned != own.configured:
            return taken_from(own), "learned", None
    if source.price is not None:
        return source, "given", None
    if not known:
        return source, "unknown", None
    busiest = max(
        alike or known, key=lambda other: (other.campaign_id == campaign_id, other.learned.rate or 0)
    )
    return taken_from(busiest), "same_targeting" if alike else "other_targeting", busiest.campaign_id
