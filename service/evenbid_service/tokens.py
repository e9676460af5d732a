"""The signed token in a notice URL. It holds all that settling needs, so any worker can settle it.

Format 1 is the character "1", then the ticket in unpadded URL-safe base64, then 21 characters of signature.
One keyed BLAKE2b digest of the text before the signature is cut in four, a quarter for each kind of
notice. So a bid pays for one hash, and a token of one kind says nothing about the token of another.
"""

import struct
from binascii import a2b_base64, b2a_base64
from dataclasses import dataclass
from hashlib import blake2b
from hmac import compare_digest
from typing import Literal, get_args

Kind = Literal["win", "billing", "loss", "conversion"]
KINDS: tuple[Kind, ...] = get_args(Kind)
FORMAT = b"1"

TEST = 1
CHARGE_ON_WIN = 2
LOSS_IS_FINAL = 4
LOGGED = 8

# bid id, grant, hold, currency rate, multiplier, time, window, day, cell, flags; then the names.
pack_numbers = (_NUMBERS := struct.Struct("<QQQddddIIB")).pack
_SIGNATURE_CHARS = 21
_TO_URL = bytes.maketrans(b"+/", b"-_")
_FROM_URL = bytes.maketrans(b"-_", b"+/")


@dataclass(frozen=True, slots=True)
class BidToken:
    """What a token says of its bid. `exchange` is empty for `/v1/bid`."""

    bid_id: int
    grant: int
    hold_nanos: int
    currency_rate: float
    multiplier: float
    bid_at_s: float
    window_s: float
    day: int
    cell: int
    flags: int
    campaign: str
    source: str
    exchange: str


def pack_names(*names: str) -> bytes:
    return b"".join(b"\0" + name.encode() for name in names)


class Signer:
    """Signs and checks tokens with the service's secret."""

    def __init__(self, secret: str) -> None:
        self._keyed = blake2b(key=blake2b(secret.encode(), person=b"notice token").digest())

    def sign(self, ticket: bytes) -> tuple[str, str, str, str]:
        """The tokens of a packed ticket, in the order of `KINDS`."""
        text = FORMAT + b2a_base64(ticket).translate(_TO_URL, b"=\n")
        body, signed = text.decode(), self._signatures(text).decode()
        return body + signed[:21], body + signed[21:42], body + signed[42:63], body + signed[63:84]

    def check(self, token: bytes, kind: Kind) -> BidToken | None:
        """The ticket, or None unless this service signed this token for this kind of notice."""
        text, signature = token[:-_SIGNATURE_CHARS], token[-_SIGNATURE_CHARS:]
        offset = KINDS.index(kind) * _SIGNATURE_CHARS
        expected = self._signatures(text)[offset : offset + _SIGNATURE_CHARS]
        if not compare_digest(signature, expected) or not text.startswith(FORMAT):
            return None
        ticket = a2b_base64(text[1:].translate(_FROM_URL) + b"==")
        return BidToken(*_NUMBERS.unpack_from(ticket), *ticket[_NUMBERS.size + 1 :].decode().split("\0"))

    def _signatures(self, text: bytes) -> bytes:
        digest = self._keyed.copy()
        digest.update(text)
        return b2a_base64(digest.digest()).translate(_TO_URL)
