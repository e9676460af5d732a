"""`/v1/report`: what was bought, by any of eight dimensions."""

from typing import Annotated

import msgspec
from fastapi import APIRouter, Depends, Query, Request, Response

from evenbid_service.api.access import Worker, require_token
from evenbid_service.api.errors import PROBLEMS
from evenbid_service.ledger import StoreUnavailable
from evenbid_service.ledger.rows import Measures
from evenbid_service.reporting.formats import as_csv, as_document
from evenbid_service.reporting.query import DIMENSIONS, ReportQuery
from evenbid_service.reporting.report import Key, available_report
from evenbid_service.runtime import Runtime
from evenbid_solver.errors import EvenbidError

router = APIRouter(
    prefix="/v1",
    tags=["reports"],
    dependencies=[Depends(require_token)],
    responses={status: PROBLEMS[status] for status in (401, 404, 422, 503)},
)

_DAY = "YYYY-MM-DD, in each campaign's time zone. The day is included."


def refuse_unknown_parameters(request: Request, known: tuple[str, ...], cure: str) -> None:
    """A parameter that was ignored would give a report other than the one that its reader expects."""
    for name in request.query_params:
        if name not in known:
            raise EvenbidError(f"there is no parameter {name[:40]!r}; {cure}")


async def _query(
    request: Request,
    by: Annotated[
        list[str] | None, Query(description=f"With commas between: {', '.join(DIMENSIONS)}.")
    ] = None,
    campaign: Annotated[list[str] | None, Query(description="Repeat it for several. Default: all.")] = None,
    first: Annotated[str, Query(alias="from", description=_DAY)] = "",
    last: Annotated[str, Query(alias="to", description=_DAY)] = "",
) -> ReportQuery:
    refuse_unknown_parameters(request, ("by", "campaign", "from", "to"), "use by, campaign, from and to")
    for name in ("from", "to"):
        if len(request.query_params.getlist(name)) > 1:
            raise EvenbidError(f"{name} is given more than once")
    return ReportQuery.read(by or (), campaign or (), first, last)


Asked = Annotated[ReportQuery, Depends(_query)]


def _report(runtime: Runtime, query: ReportQuery) -> tuple[dict[Key, Measures], list[str]]:
    for campaign_id in set(query.campaign_ids) - runtime.campaigns.by_id.keys():
        runtime.catalog.get(campaign_id)
    try:
        ids = query.campaign_ids or runtime.store.campaign_ids()
    except StoreUnavailable:  # The cluster's primary that lists them may be the only one down.
        if runtime.trouble or not (ids := list(runtime.campaigns.by_id)):
            raise
    return available_report(runtime.store, query, ids)


@router.get("/report")
def read_report(runtime: Worker, query: Asked) -> Response:
    """`rows` have the dimensions, then `impressions`, `clicks`, `conversions`, `spent` and ratios."""
    report, missing = _report(runtime, query)
    document = as_document(report, query.by, runtime.setup.config.currency, missing)
    return Response(msgspec.json.encode(document), media_type="application/json")


@router.get("/report.csv", response_class=Response, responses={200: {"content": {"text/csv": {}}}})
def export_report(runtime: Worker, query: Asked) -> Response:
    """The same rows, for a spreadsheet."""
    report, missing = _report(runtime, query)
    text = as_csv(report, query.by, runtime.setup.config.currency, missing)
    headers = {"content-disposition": 'attachment; filename="report.csv"'}
    return Response(text, media_type="text/csv", headers=headers)
