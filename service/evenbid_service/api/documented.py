"""The hot routes' entries in /docs. A request gets here only if it names no known exchange or notice."""

from typing import Annotated, Any

import msgspec
from fastapi import APIRouter, HTTPException, Path

from evenbid_service.bidding.channel import NOTICE_PATH
from evenbid_service.bidding.direct import DirectBid, DirectRequest
from evenbid_service.exchanges.tracking import CLICK_PATH
from evenbid_service.reasons import Reason
from evenbid_service.tokens import KINDS

router = APIRouter(tags=["bidding"])

_NO_BID = {
    "description": "No bid",
    "headers": {"x-no-bid-reason": {"schema": {"type": "string", "enum": list(Reason)}}},
}
_REFUSALS: dict[int | str, dict[str, Any]] = {
    400: {"description": "Malformed"},
    401: {"description": "The key is missing or wrong"},
    408: {"description": "The body came too slowly"},
    413: {"description": "The body is too large"},
}
_OPENRTB_REQUEST = {
    "type": "object",
    "required": ["id", "imp"],
    "example": {"id": "1", "imp": [{"id": "1", "banner": {"w": 300, "h": 250}}]},
}


def _json(schema: dict[str, Any]) -> dict[str, Any]:
    return {"content": {"application/json": {"schema": schema}}}


def _json_of(struct: type[msgspec.Struct]) -> dict[str, Any]:
    return _json(msgspec.json.schema_components([struct])[1][struct.__name__])


def _query(name: str, description: str, *, required: bool = False) -> dict[str, Any]:
    schema = {"type": "string"}
    return {"name": name, "in": "query", "required": required, "description": description, "schema": schema}


@router.post(
    "/v1/bid",
    responses={200: {"description": "A bid", **_json_of(DirectBid)}, 204: _NO_BID, **_REFUSALS},
    openapi_extra={"requestBody": {"required": True, **_json_of(DirectRequest)}},
)
async def bid() -> None:
    """Price one auction for a campaign that the caller has chosen."""
    raise HTTPException(404)


@router.post(
    "/openrtb2/{exchange}",
    responses={200: {"description": "An OpenRTB bid response"}, 204: _NO_BID, **_REFUSALS},
    openapi_extra={"requestBody": {"required": True, **_json(_OPENRTB_REQUEST)}},
)
async def openrtb(exchange: Annotated[str, Path(examples=["default"])]) -> None:
    """Answer an OpenRTB 2.5 or 2.6 bid request."""
    raise HTTPException(404, "no exchange has this id; see [[exchange]] in the configuration")


@router.get(
    "/openrtb2/{exchange}/ready",
    responses={
        200: {"description": "The exchange's `ready_body`", "content": {"text/plain": {}}},
        503: {"description": "It cannot bid"},
    },
)
async def exchange_ready(exchange: Annotated[str, Path(examples=["default"])]) -> None:
    """An exchange's ready check. It needs no key."""
    await openrtb(exchange)


@router.get(
    CLICK_PATH,
    status_code=302,
    responses={404: {"description": "The link names no ad"}},
    openapi_extra={"parameters": [_query("t", "The signed landing page and token", required=True)]},
)
async def click() -> None:
    """Count a click, once for each bid, and redirect to the creative's `landing_url`."""
    raise HTTPException(404)


async def notice(kind: Annotated[str, Path(json_schema_extra={"enum": list(KINDS)})]) -> None:
    """Settle a bid. Each bid comes with these URLs; a 204 means that the notice is stored durably."""
    raise HTTPException(404, f"the kinds of notice are {', '.join(KINDS)}")


for _method in ("GET", "POST"):
    router.add_api_route(
        NOTICE_PATH + "{kind}",
        notice,
        methods=[_method],
        status_code=204,
        responses={
            403: {"description": "The token is forged"},
            503: {"description": "Not stored: send it again"},
        },
        openapi_extra={
            "parameters": [
                _query("t", "The signed token", required=True),
                _query("price", "The clearing price"),
                _query("min", "The least bid that would have won"),
                _query("reason", "Why the bid lost, as OpenRTB's code"),
                _query("qty", "The impressions that one play on a screen was billed as"),
            ]
        },
    )
