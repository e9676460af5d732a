"""Every error of the admin API is a status and one sentence."""

from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel

from evenbid_service.campaigns.catalog import CampaignConflict, NoSuchCampaign
from evenbid_service.ledger import StoreUnavailable
from evenbid_solver.errors import EvenbidError

_STATUS = {NoSuchCampaign: 404, CampaignConflict: 409, StoreUnavailable: 503}


class Problem(BaseModel):
    """What went wrong, and how to mend it."""

    detail: str


PROBLEMS: dict[int | str, dict[str, Any]] = {
    status: {"model": Problem, "description": description}
    for status, description in {
        400: "The body is not JSON",
        401: "The token is missing or wrong",
        403: "The viewer token changes nothing",
        404: "No such campaign",
        409: "The id is taken",
        413: "The body is too large",
        422: "A value is refused",
        503: "The ledger is unavailable",
    }.items()
}


def explain_errors(app: FastAPI) -> None:
    @app.exception_handler(EvenbidError)
    async def refused(_: Request, error: EvenbidError) -> JSONResponse:
        status = next((status for kind, status in _STATUS.items() if isinstance(error, kind)), 422)
        return JSONResponse({"detail": str(error)}, status)

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> JSONResponse:
        first = error.errors()[0]
        return JSONResponse({"detail": f"{first['loc'][-1]}: {first['msg']}"}, 422)
