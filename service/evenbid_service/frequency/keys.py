"""From a user's id to the keys that the tables, the tokens and the ledger hold in its place.

A key has 64 bits. The top 32 choose a table's bucket. The next 8 give the mark, one byte that a bucket is
searched for in C. The last 24 are the tag, which is compared wherever the mark is found.
"""

from collections.abc import Callable
from hashlib import blake2b
from struct import Struct

MARKS = [bytes([max(byte, 1)]) for byte in range(256)]
"""By a key's 8 bits. A mark of 0 is a free slot."""
TAG_MASK = 0xFFFFFF

_unpack = Struct("<Q").unpack


def user_hasher(secret: str) -> Callable[[str], int]:
    """A keyed hash, never 0. Without the service's secret nobody can tell whose it is, even by trying ids."""
    fresh = blake2b(key=blake2b(secret.encode(), person=b"user id").digest(), digest_size=8).copy

    def hashed(user_id: str) -> int:
        digest = fresh()
        digest.update(user_id.encode())
        return _unpack(digest.digest())[0] or 1

    return hashed


def campaign_salt(campaign_id: str) -> int:
    """XOR it with a user's hash for the key of that user in that campaign."""
    return int.from_bytes(blake2b(campaign_id.encode(), digest_size=8).digest())
