"""What admin routes depend on: the worker's runtime, and the token."""

from hmac import compare_digest
from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from evenbid_service.runtime import Runtime

_bearer = HTTPBearer(auto_error=False, scheme_name="AdminToken")


async def _runtime(request: Request) -> Runtime:
    runtime: Runtime = request.app.state.runtime
    return runtime


Worker = Annotated[Runtime, Depends(_runtime)]


async def require_admin(
    runtime: Worker, given: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]
) -> None:
    token = runtime.setup.credentials.admin_token
    if given is None or not compare_digest(given.credentials.encode("latin-1"), token.encode()):
        raise HTTPException(
            401,
            "send the admin token as a bearer token: EVENBID_ADMIN_TOKEN, or admin-token in the state folder",
            {"www-authenticate": "Bearer"},
        )
