"""`/healthz`, `/readyz` and `/metrics`."""

from fastapi import APIRouter, Response
from fastapi.responses import JSONResponse

from evenbid_service.api.access import Worker
from evenbid_service.api.metrics import CONTENT_TYPE, scrape

router = APIRouter(tags=["operations"])


@router.get("/healthz")
async def health() -> dict[str, str]:
    """The process is answering."""
    return {"status": "ok"}


@router.get("/readyz", responses={503: {"description": "It cannot bid; `detail` says why"}})
async def readiness(runtime: Worker) -> JSONResponse:
    """The worker can bid. Send it notices even when it cannot: it keeps them for the ledger."""
    if trouble := runtime.trouble:
        return JSONResponse({"status": "not ready", "detail": trouble}, 503)
    return JSONResponse({"status": "ready"})


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
async def metrics(runtime: Worker) -> Response:
    """The whole service, all workers summed, for Prometheus."""
    return Response(await scrape(runtime), media_type=CONTENT_TYPE)
