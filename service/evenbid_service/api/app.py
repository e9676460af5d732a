"""The FastAPI application. It has every route but bids and notices, and documents those too."""

from functools import cache
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI

from evenbid_service.api import campaigns, dashboard, documented, errors, operations, reports
from evenbid_service.dashboard import assets
from evenbid_service.runtime import Runtime


class Application(FastAPI):
    """One worker's application."""

    def __init__(self, runtime: Runtime) -> None:
        super().__init__(
            title="evenbid",
            version=version("evenbid"),
            summary="Bids in real-time ad auctions. Prices are CPM; budgets are currency units.",
            docs_url=None,  # FastAPI's own page runs scripts from a CDN, and is given the admin token.
            redoc_url=None,
            redirect_slashes=False,
        )
        self.state.runtime = runtime
        errors.add_handlers(self)
        for router in (
            documented.router,
            campaigns.router,
            reports.router,
            operations.router,
            assets.router,
            dashboard.router,
        ):
            self.include_router(router)

    def openapi(self) -> dict[str, Any]:
        document = super().openapi()
        document["components"]["schemas"] |= campaigns.definition_schemas()
        return document


def attach_application(runtime: Runtime) -> None:
    """It is built when first asked for."""
    runtime.router.application = cache(lambda: Application(runtime))
