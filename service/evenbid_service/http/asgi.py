"""Putting a whole request to an ASGI application."""

import asyncio
import logging
from urllib.parse import quote

from starlette.types import ASGIApp, Message

from evenbid_service.http.messages import FAILED, Reply, Request

log = logging.getLogger(__name__)


async def call_asgi(app: ASGIApp, request: Request) -> Reply:
    """HEAD is asked as GET; whoever sends the reply leaves out its body."""
    scope = {
        "type": "http",
        "asgi": {"version": "3.0", "spec_version": "2.4"},
        "http_version": request.version,
        "method": "GET" if request.method == "HEAD" else request.method,
        "scheme": "http",
        "path": request.path,
        "raw_path": quote(request.path).encode(),
        "query_string": request.query,
        "headers": list(request.headers.items()),
        "root_path": "",
    }
    unread: list[Message] = [{"type": "http.request", "body": request.body}]
    sent: list[Message] = []

    async def receive() -> Message:
        return unread.pop() if unread else await asyncio.Future[Message]()

    async def send(message: Message) -> None:
        sent.append(message)

    try:
        await app(scope, receive, send)
    except Exception:
        log.exception("a route failed")
        return FAILED.as_json()
    headers = tuple((name, value) for name, value in sent[0].get("headers", ()) if name != b"content-length")
    return Reply(sent[0]["status"], headers, b"".join([message.get("body", b"") for message in sent[1:]]))
