"""From the bytes of a bid request to a BidRequest, within fixed limits."""

import json
import re
from collections import Counter
from typing import Any

import msgspec

from evenbid_service.openrtb.coerce import Unreadable, converter_for
from evenbid_service.openrtb.request import (
    BidRequest,
    Deal,
    Device,
    DsaTerms,
    Imp,
    Regs,
    SkippedImp,
    UnreadableDevice,
    UnreadableRegs,
    UnreadableUser,
    User,
)

MAX_DEPTH = 64
MAX_CONTAINERS = 10_000
MAX_IMPRESSIONS = 100
MAX_DEALS = 1000

_AS_BRACKETS = bytes.maketrans(b"{}", b"[]")
_ESCAPE = re.compile(rb"\\\\|\\ud[89ab]..\\ud[c-f]..|(\\ud[89a-f][0-9a-f]{2})", re.I)
_NOT_OPENING = bytes(set(range(256)) - set(b"[{"))
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))


class BadRequest(Exception):
    """The request as a whole is malformed or past a limit. The message is ASCII and quotes nothing sent."""


def _skipped(value: Any, problem: str) -> SkippedImp:
    id_ = value.get("id") if type(value) is dict else None
    return SkippedImp(id=str(id_) if type(id_) in (str, int) else "", problem=problem)


_decode_clean = msgspec.json.Decoder(BidRequest).decode
_convert = converter_for(
    BidRequest,
    {
        Imp: _skipped,
        Device: lambda _value, _problem: UnreadableDevice(),
        User: lambda _value, _problem: UnreadableUser(),
        Regs: lambda _value, _problem: UnreadableRegs(),
        DsaTerms: lambda _value, _problem: DsaTerms(dsarequired=2),
    },
)


def parse_request(body: bytes) -> BidRequest:
    """Read a request. An impression that can't be understood becomes a SkippedImp."""
    check_nesting(body)
    try:
        request = _decode_clean(body)
    except (msgspec.DecodeError, UnicodeError):
        request = _decode_malformed(body)
    imps = request.imp
    if len(imps) != 1 or imps[0].pmp is not None:
        _check_impressions(request)
    return request


def check_nesting(body: bytes) -> None:
    if len(body.translate(None, _NOT_OPENING)) > MAX_DEPTH:
        _check_structure(body)


def load_json(body: bytes) -> Any:
    """Any JSON within the limits: UTF-8, else UTF-16 or UTF-32 by its first bytes, else Latin-1."""
    try:
        text = body.decode(json.detect_encoding(body))
    except UnicodeError:
        text = body.decode("latin-1")
    body = text.encode()
    _check_structure(body)
    if b"\\ud" in body.lower():
        # Senders that cut a title to length leave half a surrogate pair, which is no character.
        body = _ESCAPE.sub(lambda escape: rb"\ufffd" if escape[1] else escape[0], body)
    try:
        return msgspec.json.decode(body)
    except msgspec.DecodeError:
        raise BadRequest("the body is not valid JSON") from None


def _decode_malformed(body: bytes) -> BidRequest:
    value = load_json(body)
    if type(value) is not dict:
        raise BadRequest("the body is not a JSON object")
    if type(imps := value.get("imp")) is list:
        _check_count(len(imps))
    try:
        request: BidRequest = _convert(value)
    except Unreadable as error:
        raise BadRequest(f"the request is unreadable: {error}") from None
    return request


def _check_structure(body: bytes) -> None:
    """Measure nesting without parsing, so that no parser ever recurses deeply."""
    if b"\\" in body:
        body = body.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = body.translate(_AS_BRACKETS, _NOT_STRUCTURE).replace(b'""', b"")
    brackets = b"".join(marks.split(b'"')[::2])
    if len(brackets) > 2 * MAX_CONTAINERS:
        raise BadRequest(f"the body has over {MAX_CONTAINERS} objects and arrays")
    for _ in range(MAX_DEPTH):
        # Each pass takes off the innermost level.
        if not (brackets := brackets.replace(b"[]", b"")):
            return
    raise BadRequest(f"the body is not valid JSON, or is nested over {MAX_DEPTH} deep")


def _check_count(impressions: int) -> None:
    if not 1 <= impressions <= MAX_IMPRESSIONS:
        raise BadRequest(f"imp must hold 1 to {MAX_IMPRESSIONS} impressions")


def _check_impressions(request: BidRequest) -> None:
    imps = request.imp
    _check_count(len(imps))
    if sum(len(imp.pmp.deals) for imp in imps if imp.pmp) > MAX_DEALS:
        raise BadRequest(f"the request has over {MAX_DEALS} deals")
    for imp in imps:
        if imp.pmp and len(imp.pmp.deals) > len({deal.id for deal in imp.pmp.deals}):
            # A bid names its deal by id, so it could be held to either set of terms.
            terms = Counter(deal.id for deal in _distinct(imp.pmp.deals))
            imp.pmp.deals = tuple(deal for deal in _distinct(imp.pmp.deals) if terms[deal.id] == 1)
    if len({imp.id for imp in imps}) < len(imps):
        uses = Counter(imp.id for imp in imps)
        request.imp = tuple(
            SkippedImp(id=imp.id, problem="another impression has its id")
            if imp.id and uses[imp.id] > 1
            else imp
            for imp in imps
        )


def _distinct(deals: tuple[Deal, ...]) -> list[Deal]:
    return list({repr(deal): deal for deal in deals}.values())
