"""What the service is measured against: handlers that only parse a request and answer it."""

import orjson
from fastapi import FastAPI, Request, Response


def _answer(body):
    request = orjson.loads(body)
    bid = {
        "id": "1",
        "impid": request["imp"][0]["id"],
        "price": 0.5,
        "nurl": "http://127.0.0.1/v1/notice/win",
    }
    return orjson.dumps({"id": request["id"], "seatbid": [{"bid": [bid]}]})


async def bare(scope, receive, send):
    """The ceiling of an ASGI application. It takes a notice too, and does nothing with it."""
    if scope["type"] == "lifespan":
        while True:
            await send({"type": (await receive())["type"] + ".complete"})
    body = b""
    while True:
        message = await receive()
        body += message.get("body", b"")
        if not message.get("more_body"):
            break
    if body:
        reply = _answer(body)
        headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(reply))]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": reply})
    else:
        await send({"type": "http.response.start", "status": 204, "headers": []})
        await send({"type": "http.response.body", "body": b""})


fastapi = FastAPI()


@fastapi.post("/openrtb2/default")
async def route(request: Request):
    return Response(_answer(await request.body()), media_type="application/json")
