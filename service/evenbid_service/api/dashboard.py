"""What the page asks for, behind either token. These routes serve the page alone and may change."""

import asyncio
import gzip
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Depends, HTTPException, Request, Response

from evenbid_service.api.access import Reader, Worker, require_reader
from evenbid_service.api.campaigns import JsonObject
from evenbid_service.api.explaining import explain_request
from evenbid_service.campaigns.live import LiveCampaign
from evenbid_service.campaigns.model_cache import ModelCache
from evenbid_service.campaigns.status import status_of, target_spent
from evenbid_service.config.service import ServedCampaign
from evenbid_service.dashboard.assets import takes_gzip
from evenbid_service.dashboard.drafts import check_draft
from evenbid_service.dashboard.figures import Figures
from evenbid_service.dashboard.forecasting import Portfolio, forecast_among, forecast_draft
from evenbid_service.dashboard.market import bid_surface, price_curves
from evenbid_service.dashboard.series import FLIGHT, Series, spans_of
from evenbid_service.dashboard.side_process import NoAnswer, SideProcess, TooManyQuestions
from evenbid_service.dashboard.standing import standing_of
from evenbid_service.dashboard.wording import REASONS
from evenbid_service.ledger import StoreUnavailable
from evenbid_service.runtime import Runtime
from evenbid_solver.estimation.learning.tally import learns
from evenbid_solver.model.money import to_amount
from evenbid_solver.policy import Policy, Position, open_policy

router = APIRouter(prefix="/dashboard/data", dependencies=[Depends(require_reader)], include_in_schema=False)

_QUICK, _SLOW = SideProcess("checks"), SideProcess("forecasts")
"""Two, so that no field's error waits for a forecast."""
_TARGET_POINTS = 120
_REASONS = {str(reason): words._asdict() for reason, words in REASONS.items()}


async def _figures(request: Request, runtime: Worker) -> Figures:
    state = request.app.state
    if not hasattr(state, "figures"):
        state.figures = Figures(runtime.setup.state_dir, runtime.store, runtime.campaigns, runtime.clock)
    figures: Figures = state.figures
    return figures


WorkerFigures = Annotated[Figures, Depends(_figures)]


async def _replier(figures: WorkerFigures, role: Reader) -> Callable[..., Response]:
    """Every reply says whose token was sent, and for how long the keeper's figures have been stale."""

    def reply(body: bytes, **headers: str) -> Response:
        headers |= {"cache-control": "no-store", "x-role": role, "x-stale-for": str(figures.stale_for_s())}
        return Response(body, media_type="application/json", headers=headers)

    return reply


Replier = Annotated[Callable[..., Response], Depends(_replier)]


def _require_ledger(runtime: Runtime) -> None:
    if trouble := runtime.trouble:
        raise HTTPException(503, trouble)


async def _live(runtime: Runtime, campaign_id: str) -> LiveCampaign:
    """Another worker may have just changed it."""
    _require_ledger(runtime)
    await runtime.follow_if_possible()
    if campaign_id not in runtime.campaigns.by_id:
        raise HTTPException(404, "there is no such campaign")
    return runtime.campaigns.by_id[campaign_id]


@router.get("/overview")
async def overview(runtime: Worker, figures: WorkerFigures, reply: Replier, request: Request) -> Response:
    _require_ledger(runtime)
    packed = await figures.overview(runtime.setup.config.currency)
    if takes_gzip(request):
        return reply(packed, **{"content-encoding": "gzip"})
    return reply(await asyncio.to_thread(gzip.decompress, packed))


@router.get("/campaign")
async def campaign(
    runtime: Worker, figures: WorkerFigures, reply: Replier, id: str, span: str = FLIGHT.name
) -> Response:
    live = await _live(runtime, id)
    return reply(await asyncio.to_thread(_describe, runtime, figures, live, span))


def _describe(runtime: Runtime, figures: Figures, live: LiveCampaign, span_name: str) -> bytes:
    stored, definition, now_s = live.stored, live.definition, runtime.clock()
    schedule = stored.schedule(now_s)  # The campaign's own belongs to the event loop.
    spans = spans_of(schedule.end_s - schedule.start_s)
    span = next((span for span in spans if span.name == span_name), FLIGHT)
    key = span.key(definition.id)
    series = Series(span, None)
    with suppress(StoreUnavailable):  # In a cluster, the history may be down while the books are up.
        series = Series(span, runtime.store.documents([key]).get(key))
    balance = runtime.store.balances([definition.id])[definition.id]
    activity = figures.activity(definition.id)
    version, warnings = figures.version_and_warnings(stored, runtime.setup.config)
    from_s, to_s = schedule.start_s, schedule.end_s
    if span is not FLIGHT and now_s > from_s:
        to_s = min(now_s, to_s)
        from_s = max(to_s - span.length_s, from_s)
    times_s = [from_s + (to_s - from_s) * step / _TARGET_POINTS for step in range(_TARGET_POINTS + 1)]
    return orjson.dumps(
        {
            "now_s": now_s,
            "status": status_of(stored, balance, runtime.setup.config.currency, now_s).model_dump(),
            "standing": standing_of(
                stored, schedule, balance, None if figures.stale_for_s() else activity, now_s
            ),
            "version": version,
            "warnings": warnings,
            "estimated": to_amount(balance.estimated_nanos),
            "conversions_to_come": activity and activity.conversions.to_come,
            "max_bid": definition.max_bid,
            "daily_cap": definition.daily_cap,
            "hold_s": min(definition.notice_window_s, definition.full_hold_s or definition.notice_window_s),
            "sources": [source.id for source in definition.sources],
            "table_missing": live.policy.table_missing,
            "span": span.name,
            "spans": [span.name for span in spans],
            "series": series.columns,
            "latest": activity and activity.latest,
            "target": {"time_s": times_s, "spent": [target_spent(stored, schedule, t) for t in times_s]},
            "reasons": _REASONS,
        }
    )


@router.get("/market")
async def market(runtime: Worker, reply: Replier, id: str, source: str = "") -> Response:
    live = await _live(runtime, id)
    definition, index = live.definition, live.source_index.get(source, 0)
    content: dict[str, Any] = {"source": definition.sources[index].id, "learns": learns(definition)}

    def read() -> tuple[Policy | None, Position]:
        model, _ = ModelCache(runtime.setup.state_dir).model(definition)
        content["prices"] = price_curves(definition.sources[index], model.sources[index])
        balance = runtime.store.balances([id])[id]
        results = (to_amount(balance.spent_nanos), int(balance.impressions), balance.conversions)
        position = Position(0.0, 0.0, live.schedule.flight_s, definition.budget, *results)
        return None if model.uses_feedback else open_policy(model, runtime.setup.state_dir), position

    policy, position = await asyncio.to_thread(read)
    if policy is not None:
        schedule = live.stored.schedule(runtime.clock())
        content["surface"] = await bid_surface(definition, policy, schedule, index, position)
    return reply(orjson.dumps(content))


@router.get("/setup")
async def setup(runtime: Worker, reply: Replier) -> Response:
    """What the form and the reports offer to choose from."""
    _require_ledger(runtime)
    await runtime.follow_if_possible()
    config, campaigns = runtime.setup.config, sorted(runtime.campaigns.by_id.items())
    content = {
        "now_s": runtime.clock(),
        "currency": config.currency,
        "exchanges": [exchange.id for exchange in config.exchanges],
        "campaigns": [{"id": id_, "time_zone": live.definition.time_zone} for id_, live in campaigns],
    }
    return reply(orjson.dumps(content))


@cache
def _schema() -> bytes:
    return orjson.dumps(ServedCampaign.model_json_schema())


@router.get("/schema")
async def schema(reply: Replier) -> Response:
    return reply(await asyncio.to_thread(_schema))


async def _ask(
    process: SideProcess, runtime: Runtime, function: Callable[..., Any], *arguments: Any
) -> bytes:
    _require_ledger(runtime)
    try:
        return orjson.dumps(await process.ask(runtime.setup, function, runtime.clock(), *arguments))
    except TooManyQuestions:
        raise HTTPException(429, "other questions are waiting; ask again in a moment") from None
    except NoAnswer:
        cure = "`evenbid plan` and `evenbid explain` have no time limit"
        raise HTTPException(422, f"it took too long, or failed as the service's log says; {cure}") from None


@router.post("/check")
async def check(runtime: Worker, reply: Replier, keys: JsonObject, id: str = "") -> Response:
    """A new campaign's keys, or with `id`, the keys to change. So too for the forecast."""
    return reply(await _ask(_QUICK, runtime, check_draft, id, keys))


@router.post("/forecast")
async def forecast(runtime: Worker, reply: Replier, keys: JsonObject, id: str = "") -> Response:
    """The side process reads the ledger itself if it can, as passing it every campaign would delay bids.

    It can't without a cluster's primary that has the settings, or the node that the ledger's URL names.
    """
    with suppress(StoreUnavailable):
        return reply(await _ask(_SLOW, runtime, forecast_draft, id, keys))
    saved = await asyncio.to_thread(runtime.read_campaign, id) if id else None
    stored = {id_: live.stored for id_, live in runtime.campaigns.by_id.items()}
    portfolio = await asyncio.to_thread(Portfolio.read, runtime.store, saved, stored)
    return reply(await _ask(_SLOW, runtime, forecast_among, portfolio, keys))


@router.post("/explain")
async def explain(
    runtime: Worker, reply: Replier, request: Request, exchange: str = "", campaign: str = ""
) -> Response:
    return reply(await _ask(_QUICK, runtime, explain_request, exchange, campaign, await request.body()))
