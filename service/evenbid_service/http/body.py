"""The limit on a body's size, and gzip in both directions."""

import zlib

from evenbid_service.http.messages import HTTPError, Reply, Request

MAX_BODY_BYTES = 1_000_000
MAX_ADMIN_BODY_BYTES = 32_000_000
"""A campaign can hold lists of 100,000 domains."""
MIN_GZIP_BYTES = 256
GZIP_MAGIC = b"\x1f\x8b"
_GZIP_WBITS = 31


def too_large(limit_bytes: int = MAX_BODY_BYTES) -> HTTPError:
    return HTTPError(413, f"the body is over {limit_bytes:,} bytes")


def gunzip(body: bytes) -> bytes:
    """Callers go by the magic number, not the header: Prebid.js sends gzip without one."""
    plain = b""
    while body:
        stream = zlib.decompressobj(_GZIP_WBITS)
        try:
            member = stream.decompress(body, MAX_BODY_BYTES + 1 - len(plain))
        except zlib.error:
            raise HTTPError(400, "the body is not valid gzip") from None
        plain += member
        if len(plain) > MAX_BODY_BYTES:
            raise too_large()
        body = stream.unused_data.lstrip(b"\0")
        # Empty members add nothing to the size, so only refusing them bounds this loop's work.
        if not stream.eof or (body and len(member) < MIN_GZIP_BYTES // 16):
            raise HTTPError(400, "the body is not valid gzip")
    return plain


def gzip_if_accepted(request: Request, reply: Reply) -> Reply:
    if len(reply.body) < MIN_GZIP_BYTES or not accepts_gzip(request.headers.get(b"accept-encoding", b"")):
        return reply
    # A small window and little memory: setting up the default state costs more than a bid does.
    stream = zlib.compressobj(1, zlib.DEFLATED, 16 + 11, 3)
    headers = (*reply.headers, (b"content-encoding", b"gzip"), (b"vary", b"accept-encoding"))
    return Reply(reply.status, headers, stream.compress(reply.body) + stream.flush())


def accepts_gzip(accept_encoding: bytes) -> bool:
    for coding in accept_encoding.lower().replace(b" ", b"").split(b","):
        name, _, weight = coding.partition(b";q=")
        if name == b"gzip":
            return not weight or bool(weight.strip(b"0."))
    return False
