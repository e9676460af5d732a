"""The FastAPI application. It hands bids and notices straight to plain handlers, which is far quicker."""

from importlib.metadata import version
from typing import Any

from fastapi import FastAPI
from starlette.types import Receive, Scope, Send

from evenbid_service.api import campaigns, dashboard, documented, errors, operations
from evenbid_service.dashboard import assets
from evenbid_service.http.front import with_limited_body
from evenbid_service.runtime import Runtime


class Application(FastAPI):
    """One worker's application."""

    def __init__(self, runtime: Runtime) -> None:
        super().__init__(
            title="evenbid",
            version=version("evenbid"),
            summary="Bids in real-time ad auctions. Prices are CPM; budgets are currency units.",
            lifespan=lambda _: runtime.running(),
            docs_url=None,  # FastAPI's own page runs scripts from a CDN, and is given the admin token.
            redoc_url=None,
            redirect_slashes=False,
        )
        self.state.runtime = runtime
        self.front = runtime.front
        errors.explain_errors(self)
        for router in (
            documented.router,
            campaigns.router,
            operations.router,
            assets.router,
            dashboard.router,
        ):
            self.include_router(router)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and (route := self.front.routes.get(scope["path"])):
            await self.front.serve(route, scope, receive, send)
        elif scope["type"] == "http":
            await with_limited_body(super().__call__, scope, receive, send)
        else:
            await super().__call__(scope, receive, send)

    def openapi(self) -> dict[str, Any]:
        document = super().openapi()
        document["components"]["schemas"] |= campaigns.definition_schemas()
        return document
