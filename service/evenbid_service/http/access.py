"""Who may ask for bids: keys for servers, and CORS for browsers."""

from hmac import compare_digest

from evenbid_service.http.messages import Header, HTTPError, Reply, Request

_VARY = (b"vary", b"origin")


def require_key(request: Request, key: bytes) -> None:
    """The key may come as `x-api-key`, as a bearer token, or as `?key=`."""
    if compare_digest(request.headers.get(b"x-api-key", b""), key):
        return
    scheme, _, token = request.headers.get(b"authorization", b"").partition(b" ")
    if scheme.lower() == b"bearer" and compare_digest(token.strip(), key):
        return
    if not compare_digest(request.parameters().get(b"key", b""), key):
        detail = "send the key as x-api-key, as a bearer token, or as ?key="
        raise HTTPError(401, detail, (b"www-authenticate", b"Bearer"))


def cors_headers(origin: bytes) -> tuple[Header, ...]:
    return (
        (b"access-control-allow-origin", origin),
        (b"access-control-allow-credentials", b"true"),
        (b"access-control-expose-headers", b"x-no-bid-reason, x-error"),
        _VARY,
    )


PREFLIGHT = Reply(
    204,
    (
        (b"access-control-allow-methods", b"GET, POST"),
        (
            b"access-control-allow-headers",
            b"authorization, content-encoding, content-type, x-api-key, x-openrtb-version",
        ),
        (b"access-control-max-age", b"7200"),
    ),
)
