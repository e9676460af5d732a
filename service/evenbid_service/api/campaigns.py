"""`/v1/campaigns`: list, create and change campaigns while the service runs."""

import asyncio
import csv
import io
import re
from collections.abc import Callable
from datetime import date
from functools import cache
from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Depends, Header, HTTPException, Request, Response
from pydantic import BaseModel, Field

from evenbid_service.api.access import Worker, require_token
from evenbid_service.api.errors import PROBLEMS
from evenbid_service.api.reports import refuse_unknown_parameters
from evenbid_service.campaigns.catalog import Versions
from evenbid_service.campaigns.changes import CHANGES_KEPT, Change
from evenbid_service.campaigns.checks import change_check
from evenbid_service.campaigns.conversions import UNKNOWN
from evenbid_service.campaigns.status import CampaignStatus, UnavailableCampaign, status_of
from evenbid_service.campaigns.stored import StoredCampaign
from evenbid_service.config.campaign_warnings import campaign_warnings
from evenbid_service.config.checks import check_campaign, serving_warnings
from evenbid_service.config.service import ServedCampaign
from evenbid_service.openrtb.parse import BadRequest, check_nesting
from evenbid_service.runtime import Runtime
from evenbid_service.telemetry.auction_log import as_cell
from evenbid_solver.estimation.conversions.outlook import ConversionOutlook
from evenbid_solver.io.config import validate
from evenbid_solver.model.campaign import Amount
from evenbid_solver.model.fields import Model
from evenbid_solver.model.money import format_nanos

router = APIRouter(
    prefix="/v1/campaigns", tags=["campaigns"], dependencies=[Depends(require_token)], responses=PROBLEMS
)


class CampaignDetail(CampaignStatus):
    """A campaign's standing, and its definition."""

    definition: dict[str, Any] = Field(description="The keys of a `[[campaign]]`, as they are in force.")
    version: str = Field(description="Also the `ETag`. It changes with the definition and the status.")
    warnings: list[str] = Field(description="Why it may buy nothing or pay too much, as `check` says.")
    conversion_outlook: ConversionOutlook = Field(description="What has been learned of its conversions.")


class CampaignHistory(BaseModel):
    changes: list[Change] = Field(description=f"The newest first, and {CHANGES_KEPT} at most.")


class TopUp(Model):
    """Currency units to add to the budget."""

    amount: Amount


@cache
def definition_schemas() -> dict[str, Any]:
    """The request bodies' schemas. Bodies are read by the configuration's own checker, for its messages."""
    campaign = ServedCampaign.model_json_schema(ref_template="#/components/schemas/{model}")
    schemas = campaign.pop("$defs") | {"Campaign": campaign, "TopUp": TopUp.model_json_schema()}
    change = {
        "description": "Each key given replaces the campaign's; null returns it to its default.",
        "type": "object",
        "additionalProperties": False,
        "properties": {
            key: {"anyOf": [schema, {"type": "null"}]} for key, schema in campaign["properties"].items()
        },
        "examples": [{"end": "2030-01-01T00:00:00Z"}],
    }
    campaign["examples"] = [{"id": "spring", "budget": 500, "duration": "7d", "max_bid": 10}]
    return {**schemas, "CampaignChange": change}


def _takes(schema: str) -> dict[str, Any]:
    content = {"application/json": {"schema": {"$ref": f"#/components/schemas/{schema}"}}}
    return {"requestBody": {"required": True, "content": content}}


async def _json_object(request: Request) -> dict[str, Any]:
    body = (await request.body()).removeprefix(b"\xef\xbb\xbf")
    try:
        check_nesting(body)
        content = orjson.loads(body)
    except (BadRequest, orjson.JSONDecodeError) as error:
        raise HTTPException(400, f"the body is not valid JSON: {error}") from None
    if not isinstance(content, dict):
        raise HTTPException(400, "the body must be a JSON object")
    return content


JsonObject = Annotated[dict[str, Any], Depends(_json_object)]


async def _versions(
    if_match: Annotated[str, Header(description="The `ETag` that the change was made from.")] = "*",
) -> Versions:
    """A weak tag is taken too, as a proxy that compresses a reply weakens its tag."""
    return None if if_match.strip() == "*" else re.findall(r"\w+", if_match)


IfMatch = Annotated[Versions, Depends(_versions)]


def _detail(runtime: Runtime, stored: StoredCampaign, response: Response) -> CampaignDetail:
    response.headers["etag"] = f'"{(version := stored.version)}"'
    campaign = stored.definition
    balance = runtime.store.balances([campaign.id])[campaign.id]
    status = status_of(stored, balance, runtime.setup.config.currency, runtime.clock())
    live = runtime.campaigns.by_id.get(campaign.id)
    return CampaignDetail(
        **dict(status),
        definition=campaign.model_dump(mode="json", exclude_none=True),
        version=version,
        warnings=campaign_warnings(campaign, runtime.setup.config),
        conversion_outlook=live.conversions.outlook if live else UNKNOWN,
    )


async def _apply(
    runtime: Runtime, response: Response, change: Callable[[], StoredCampaign]
) -> CampaignDetail:
    """This worker follows the change before it answers; the others within a fraction of a second."""
    stored = await asyncio.to_thread(change)
    await runtime.follow()
    return await asyncio.to_thread(_detail, runtime, stored, response)


async def _define(
    runtime: Runtime, response: Response, change: Callable[[], StoredCampaign]
) -> CampaignDetail:
    """A new definition also gets those of `check`'s warnings that are too slow for every reply."""
    detail = await _apply(runtime, response, change)
    if live := runtime.campaigns.by_id.get(detail.id):
        alone = runtime.setup.config.model_copy(update={"campaigns": (live.stored.definition,)})
        detail.warnings = await asyncio.to_thread(lambda: list(serving_warnings(alone, runtime.clock)))
    return detail


@router.get("")
async def list_campaigns(runtime: Worker) -> list[CampaignStatus | UnavailableCampaign]:
    """Every campaign, archived ones too, in order of id."""
    await runtime.follow_if_possible()
    campaigns = {id_: live.stored for id_, live in sorted(runtime.campaigns.by_id.items())}
    balances, _ = await asyncio.to_thread(runtime.store.read_available, runtime.store.balances, campaigns)
    statuses: list[CampaignStatus | UnavailableCampaign] = []
    for campaign_id, stored in campaigns.items():
        statuses.append(
            status_of(stored, balances[campaign_id], runtime.setup.config.currency, runtime.clock())
            if campaign_id in balances
            else UnavailableCampaign(id=campaign_id)
        )
        await asyncio.sleep(0)
    return statuses


@router.post("", status_code=201, openapi_extra=_takes("Campaign"))
async def create_campaign(runtime: Worker, response: Response, keys: JsonObject) -> CampaignDetail:
    """Create a campaign from the keys of a `[[campaign]]`. It bids by the fluid formula until solved."""

    def create() -> StoredCampaign:
        campaign = validate(ServedCampaign, keys, "the new campaign")
        check_campaign(campaign, runtime.setup.config, "the new campaign")
        return runtime.catalog.create(StoredCampaign(definition=campaign))

    return await _define(runtime, response, create)


@router.get("/{id}")
def read_campaign(runtime: Worker, response: Response, id: str) -> CampaignDetail:
    return _detail(runtime, runtime.read_campaign(id), response)


@router.get("/{id}/history")
def read_history(runtime: Worker, id: str) -> CampaignHistory:
    """The latest changes: when, by file or API, from what to what."""
    return CampaignHistory(changes=list(reversed(runtime.read_campaign(id).history)))


@router.patch("/{id}", openapi_extra=_takes("CampaignChange"))
async def change_campaign(
    runtime: Worker, response: Response, id: str, keys: JsonObject, versions: IfMatch
) -> CampaignDetail:
    """Replace some keys, such as `end` or `max_bid`. Spend is kept."""
    check = change_check(runtime.setup.config, runtime.store, runtime.clock, "the change")
    return await _define(runtime, response, lambda: runtime.catalog.redefine(id, keys, check, versions))


@router.post("/{id}/pause")
async def pause_campaign(runtime: Worker, response: Response, id: str, versions: IfMatch) -> CampaignDetail:
    """Stop bidding. Notices are still settled, and the end date stays."""
    return await _apply(runtime, response, lambda: runtime.catalog.set_status(id, "paused", versions))


@router.post("/{id}/resume")
async def resume_campaign(runtime: Worker, response: Response, id: str, versions: IfMatch) -> CampaignDetail:
    """Bid again after a pause, or take a campaign out of the archive."""
    return await _apply(runtime, response, lambda: runtime.catalog.set_status(id, "active", versions))


@router.post("/{id}/archive")
async def archive_campaign(runtime: Worker, response: Response, id: str, versions: IfMatch) -> CampaignDetail:
    """Take a campaign out of matching and the metrics. Its books are kept."""
    return await _apply(runtime, response, lambda: runtime.catalog.set_status(id, "archived", versions))


@router.post("/{id}/top-up", openapi_extra=_takes("TopUp"))
async def top_up_campaign(
    runtime: Worker,
    response: Response,
    id: str,
    keys: JsonObject,
    versions: IfMatch,
    idempotency_key: Annotated[str, Header(max_length=200, description="Makes a retry safe.")] = "",
) -> CampaignDetail:
    """Add to the budget."""
    amount = validate(TopUp, keys, "the top-up").amount
    check = change_check(runtime.setup.config, runtime.store, runtime.clock, "the top-up")
    return await _apply(
        runtime, response, lambda: runtime.catalog.top_up(id, amount, idempotency_key, check, versions)
    )


@router.get("/{id}/spend.csv", response_class=Response, responses={200: {"content": {"text/csv": {}}}})
def export_spend(runtime: Worker, id: str, request: Request) -> Response:
    """Spend by source and by day of the bid, in the campaign's time zone."""
    refuse_unknown_parameters(request, (), "this file takes none; use /v1/report.csv to split or filter")
    runtime.read_campaign(id)
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(("campaign", "day", "source", "spent", "currency", "wins", "conversions"))
    currency = runtime.setup.config.currency
    for row in runtime.store.spend_by_day(id):
        day, spent = date.fromordinal(row.day), format_nanos(row.spent_nanos)
        writer.writerow((as_cell(id), day, as_cell(row.source), spent, currency, row.wins, row.conversions))
    headers = {"content-disposition": 'attachment; filename="spend.csv"'}
    return Response(text.getvalue(), media_type="text/csv", headers=headers)
