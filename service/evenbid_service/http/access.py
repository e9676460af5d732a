"""Who may ask for bids: keys for servers, and CORS for browsers."""

from hmac import compare_digest

from evenbid_service.http.messages import Header, HTTPError, Reply, Request

_PROXY_HEADERS = frozenset(
    b"forwarded via x-forwarded-for x-forwarded-host x-forwarded-proto x-real-ip cf-connecting-ip "
    b"true-client-ip x-envoy-external-address".split()
)
_VARY = (b"vary", b"origin")


def has_bearer(headers: dict[bytes, bytes], expected: bytes) -> bool:
    scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
    return scheme.lower() == b"bearer" and compare_digest(token.strip(), expected)


def require_key(key: bytes, request: Request) -> None:
    """The key may come as `x-api-key`, as a bearer token, or as `?key=`."""
    if compare_digest(request.headers.get(b"x-api-key", b""), key) or has_bearer(request.headers, key):
        return
    if not compare_digest(request.parameters().get(b"key", b""), key):
        detail = "send the key as x-api-key, as a bearer token, or as ?key="
        raise HTTPError(401, detail, (b"www-authenticate", b"Bearer"))


def refuse_proxied(request: Request) -> None:
    """For a route with no key. A proxy adds a header, or with nginx's defaults, asks to close HTTP/1.0."""
    headers = request.headers
    if not _PROXY_HEADERS.isdisjoint(headers) or (request.version, headers.get(b"connection")) == (
        "1.0",
        b"close",
    ):
        raise HTTPError(
            401,
            "this route has no key, so it takes no bid request through a proxy; "
            "set EVENBID_BID_KEY or service.bid_key, or pass --allow-unauthenticated",
            (b"www-authenticate", b"Bearer"),
        )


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
