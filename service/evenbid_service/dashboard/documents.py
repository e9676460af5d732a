"""History as the ledger keeps it: compressed JSON with a format number."""

import logging
import zlib
from typing import Any

import orjson

from evenbid_service.files import check_format

log = logging.getLogger(__name__)

FORMAT = 1


def pack(content: dict[str, Any]) -> bytes:
    return zlib.compress(orjson.dumps({"format": FORMAT, **content}), 1)


def unpack(document: bytes | None) -> dict[str, Any]:
    """Empty where there is none, or it is damaged. A newer version's raises, so it is not overwritten."""
    if not document:
        return {}
    try:
        content = orjson.loads(zlib.decompress(document))
        found = content["format"]
    except (zlib.error, ValueError, TypeError, KeyError):
        log.warning("a piece of the dashboard's history is damaged, and is started again")
        return {}
    check_format(found, FORMAT, "the dashboard's history")
    return dict(content)
