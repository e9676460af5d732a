"""From a user's id to the keys that the tables, the tokens and the ledger hold in its place."""

from hashlib import blake2b
from struct import Struct

_unpack = Struct("<Q").unpack
_pack_tag = Struct("=I").pack
_TAG_MARK = 1 << 31


class UserHasher:
    """A keyed hash: without the service's secret, nobody can tell whose it is, even by trying ids."""

    def __init__(self, secret: str) -> None:
        key = blake2b(secret.encode(), person=b"user id").digest()
        self._fresh = blake2b(key=key, digest_size=8).copy

    def __call__(self, user_id: str) -> int:
        """64 bits, and never 0."""
        digest = self._fresh()
        digest.update(user_id.encode())
        return _unpack(digest.digest())[0] or 1


def campaign_salt(campaign_id: str) -> int:
    """XOR it with a user's hash for the key of that user in that campaign."""
    return int.from_bytes(blake2b(campaign_id.encode(), digest_size=8).digest())


def split_key(key: int) -> tuple[int, int, bytes]:
    """The half that chooses a bucket; the tag that stands for the key in it, never 0; and the tag's bytes."""
    tag = key & 0xFFFFFFFF | _TAG_MARK
    return key >> 32, tag, _pack_tag(tag)
