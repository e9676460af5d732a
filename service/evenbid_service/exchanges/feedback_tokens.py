"""The token that an exchange hands back with a bid's result, on a later request: 64 characters at most.

It is URL-safe base64 of 8 bytes of signature, `_FIELDS`, and as many of the bid's witnesses as fit. Nothing
is charged by it, so it need not outlive a release.
"""

import struct
from base64 import urlsafe_b64decode, urlsafe_b64encode
from typing import NamedTuple
from zlib import crc32

from evenbid_service.tokens import Signer

_PURPOSE = b"bid feedback 1"
_TAG_BYTES = 8
_FIELDS = struct.Struct("<6sHQIfH")
WITNESS_ROOM_BYTES = 48 - _TAG_BYTES - _FIELDS.size


class FeedbackToken(NamedTuple):
    """What the learner needs of a bid."""

    source_name: bytes
    """The digest by which a campaign's source is also named as a witness."""
    creative_digest: int
    cell: int
    bid_at_s: int
    currency_rate: float
    serial: int
    """The end of the bid's id, which tells two like bids of one second apart."""
    witnesses: bytes

    def signed(self, signer: Signer) -> str:
        packed = _FIELDS.pack(*self[:-1]) + self.witnesses
        return urlsafe_b64encode(signer.mac(packed, _PURPOSE)[:_TAG_BYTES] + packed).decode().rstrip("=")

    @classmethod
    def read(cls, text: str, signer: Signer) -> "FeedbackToken | None":
        """None unless this service signed it."""
        try:
            signed = urlsafe_b64decode(text + "==")
        except ValueError:
            return None
        tag, packed = signed[:_TAG_BYTES], signed[_TAG_BYTES:]
        if not signer.verify(packed, _PURPOSE, tag):
            return None
        return cls._make((*_FIELDS.unpack_from(packed), packed[_FIELDS.size :]))


def creative_digest(creative_id: str) -> int:
    return crc32(creative_id.encode()) & 0xFFFF
