"""What admin routes depend on: the worker's runtime, and who may read or change."""

from hmac import compare_digest
from typing import Annotated, Literal

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from evenbid_service.runtime import Runtime

_bearer = HTTPBearer(auto_error=False, scheme_name="AdminToken")


async def _runtime(request: Request) -> Runtime:
    runtime: Runtime = request.app.state.runtime
    return runtime


Worker = Annotated[Runtime, Depends(_runtime)]


Role = Literal["admin", "viewer"]


async def require_reader(
    runtime: Worker, given: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]
) -> Role:
    """Either token. For routes that change nothing, whatever their method."""
    credentials, sent = runtime.setup.credentials, given.credentials.encode("latin-1") if given else b""
    if compare_digest(sent, credentials.admin_token.encode()):
        return "admin"
    if credentials.viewer_token and compare_digest(sent, credentials.viewer_token.encode()):
        return "viewer"
    raise HTTPException(
        401,
        "send the admin token as a bearer token: EVENBID_ADMIN_TOKEN, or admin-token in the state folder",
        {"www-authenticate": "Bearer"},
    )


Reader = Annotated[Role, Depends(require_reader)]


async def require_token(request: Request, role: Reader) -> None:
    """Either token for GET, and the admin's for any other method."""
    if role != "admin" and request.method not in ("GET", "HEAD"):
        raise HTTPException(403, "the viewer token changes nothing; send the admin token")
