"""Every error of the admin API is a status and a sentence, with the fields at fault."""

from collections.abc import Sequence
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field

from evenbid_service.campaigns.catalog import CampaignConflict, NoSuchCampaign, StaleEdit
from evenbid_service.ledger import StoreUnavailable
from evenbid_solver.errors import EvenbidError, InvalidKeys, Place

_MOST_FIELDS = 100
_STATUS = {NoSuchCampaign: 404, CampaignConflict: 409, StaleEdit: 412, StoreUnavailable: 503}


class FieldProblem(BaseModel):
    """What is wrong with one field. An empty `field` stands for the whole body."""

    field: str = Field(examples=["creative.0.width"])
    path: list[str | int] = Field(examples=[["creative", 0, "width"]])
    message: str


class Problem(BaseModel):
    """What went wrong, and how to fix it."""

    detail: str
    errors: list[FieldProblem] = []


PROBLEMS: dict[int | str, dict[str, Any]] = {
    status: {"model": Problem, "description": description}
    for status, description in {
        400: "The body is not JSON",
        401: "The token is missing or wrong",
        403: "The viewer token changes nothing",
        404: "No such campaign",
        409: "The id is taken, or the idempotency key was used for another amount",
        412: "The campaign has changed since the version in If-Match",
        413: "The body is too large",
        422: "A value is refused",
        503: "The ledger is unavailable",
    }.items()
}


def add_handlers(app: FastAPI) -> None:
    @app.exception_handler(EvenbidError)
    async def refused(_: Request, error: EvenbidError) -> JSONResponse:
        status = next((status for kind, status in _STATUS.items() if isinstance(error, kind)), 422)
        return _reply(status, str(error), error.problems if isinstance(error, InvalidKeys) else ())

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> JSONResponse:
        first = error.errors()[0]
        problems = [(tuple(each["loc"][1:]), each["msg"]) for each in error.errors()]
        return _reply(422, f"{first['loc'][-1]}: {first['msg']}", problems)


def _reply(status: int, detail: str, problems: Sequence[tuple[Place, str]]) -> JSONResponse:
    errors = [
        FieldProblem(field=".".join(map(str, place)), path=list(place), message=message)
        for place, message in problems[:_MOST_FIELDS]
    ]
    return JSONResponse(Problem(detail=detail, errors=errors).model_dump(), status)
