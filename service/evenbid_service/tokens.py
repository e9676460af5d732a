"""The signed token in a notice URL. It holds all that settling needs, so any worker can settle it.

A token is its format's digit, a `BidToken` in unpadded URL-safe base64, and a signature. One keyed BLAKE2b
digest of the text before the signature is cut into a part for each kind of notice. So a bid pays for one
hash, and a token of one kind says nothing about the token of another.

Format 2 packs the fields as a MessagePack array, and its signature has 17 characters. Format 1 is only
read: `_FORMAT_1`, three names that each follow a NUL, and 21 characters.
"""

import struct
from binascii import a2b_base64, b2a_base64
from hashlib import blake2b
from hmac import compare_digest
from typing import Any, Literal

import msgspec

Kind = Literal["win", "billing", "loss", "conversion", "click"]
KINDS: tuple[Kind, ...] = ("win", "billing", "loss", "conversion")
"""The kinds that every bid is signed for. A click's token is made only where the markup asks for it."""
ALL_KINDS: tuple[Kind, ...] = (*KINDS, "click")

TEST = 1
CHARGE_ON_WIN = 2
LOSS_IS_FINAL = 4
LOGGED = 8
BOOK_BID = 16
"""The bid is charged, whatever price the notice gives."""
FEEDBACK = 32
"""The learner hears of a loss from the exchange's feedback, and not from the loss notice."""

_FORMAT_1 = struct.Struct("<QQQddddIIB")
_SIGNATURE_CHARS = {b"1": 21, b"2": 17}
_TO_URL = bytes.maketrans(b"+/", b"-_")
_FROM_URL = bytes.maketrans(b"-_", b"+/")


class BidToken(msgspec.Struct, array_like=True, gc=False):
    """A bid, and the terms under which it was made. A new field goes last, with a default."""

    bid_id: int
    grant: int
    hold_nanos: int
    currency_rate: float
    multiplier: float
    bid_at_s: float
    window_s: float
    day: int
    cell: int
    """Where the learner counted the bid."""
    flags: int
    campaign: str
    source: str
    exchange: str
    """Empty for `/v1/bid`."""
    price_format: int | None = None
    """A `PriceFormat`'s code. None marks format 1, which has none of the fields from here on."""
    billing_window_s: float = 0
    conversion_window_s: float = 0
    creative: str = ""
    site: str = ""
    country: str = ""
    deal: str = ""
    conversion_rate: float | None = None
    """As the request stated it."""
    witnesses: bytes = b""
    """Which other campaigns learn from this bid."""
    user: int = 0
    """The keyed hash of the user's id, where the campaign has a frequency cap."""
    user_keep_s: int = 0


_pack = msgspec.msgpack.Encoder().encode
_unpack = msgspec.msgpack.Decoder(BidToken).decode


class Signer:
    """Signs with the service's secret. It also accepts what the previous secret signed, or the next."""

    def __init__(self, secret: str, previous_secret: str | None = None) -> None:
        self._keys = [_key_of(each) for each in (secret, previous_secret) if each is not None]
        self._accepted = [blake2b(key=key) for key in self._keys]
        self._keyed = self._accepted[0]

    def sign(self, token: BidToken) -> tuple[str, str, str, str]:
        """The bid's tokens, in the order of `KINDS`."""
        text = b"2" + b2a_base64(_pack(token)).translate(_TO_URL, b"=\n")
        body, signed = text.decode(), _signatures(self._keyed, text).decode()
        return body + signed[:17], body + signed[17:34], body + signed[34:51], body + signed[51:68]

    def click_token(self, win_token: str) -> str:
        body = win_token[:-17]
        return body + _signatures(self._keyed, body.encode())[68:85].decode()

    def check(self, token: bytes, kind: Kind) -> BidToken | None:
        """The bid, or None unless this service signed this token for this kind of notice."""
        if chars := _SIGNATURE_CHARS.get(token[:1]):
            text, start = token[:-chars], ALL_KINDS.index(kind) * chars
            for keyed in self._accepted:
                if compare_digest(token[-chars:], _signatures(keyed, text)[start : start + chars]):
                    return self.peek(token)
        return None

    @staticmethod
    def peek(token: bytes) -> BidToken | None:
        """What a token says, if it can be read. Anyone could have written it."""
        try:
            packed = a2b_base64(token[1 : -_SIGNATURE_CHARS[token[:1]]].translate(_FROM_URL) + b"==")
            if token.startswith(b"2"):
                return _unpack(packed)
            names: list[Any] = packed[_FORMAT_1.size + 1 :].decode().split("\0", 2)
            return BidToken(*_FORMAT_1.unpack_from(packed), *names)
        except (KeyError, TypeError, ValueError, RecursionError, struct.error, msgspec.DecodeError):
            return None

    def mac(self, data: bytes, purpose: bytes) -> bytes:
        """64 bytes that sign something other than a notice. `purpose` is 1 to 16 bytes."""
        return blake2b(data, key=self._keys[0], person=purpose).digest()

    def verify(self, data: bytes, purpose: bytes, tag: bytes) -> bool:
        """Whether `tag` is the first 8 or more bytes of the `mac` of any secret that is accepted."""
        return len(tag) >= 8 and any(
            compare_digest(tag, blake2b(data, key=key, person=purpose).digest()[: len(tag)])
            for key in self._keys
        )

    def handover(self) -> str:
        """The signing key, encrypted for services that still have only the previous secret."""
        if len(self._keys) < 2:
            return ""
        key, previous_key = self._keys[:2]
        tag = _handover_tag(key, previous_key)
        return (tag + _crypt(key, previous_key, tag)).hex()

    def accept(self, handover: str) -> bool:
        """Settle the notices of services that have moved on to a new secret. True if that is news."""
        sealed = bytes.fromhex(handover)
        tag = sealed[:16]
        key = _crypt(sealed[16:], self._keys[0], tag)
        if key in self._keys or not compare_digest(tag, _handover_tag(key, self._keys[0])):
            return False
        self._keys.append(key)
        self._accepted.append(blake2b(key=key))
        return True


def _key_of(secret: str) -> bytes:
    return blake2b(secret.encode(), person=b"notice token").digest()


def _signatures(keyed: blake2b, text: bytes) -> bytes:
    digest = keyed.copy()
    digest.update(text)
    return b2a_base64(digest.digest()).translate(_TO_URL)


def _handover_tag(key: bytes, previous_key: bytes) -> bytes:
    return blake2b(key, key=previous_key, digest_size=16, person=b"handover tag").digest()


def _crypt(key: bytes, previous_key: bytes, tag: bytes) -> bytes:
    pad = blake2b(tag, key=previous_key, person=b"handover pad").digest()
    return bytes(left ^ right for left, right in zip(key, pad, strict=False))
