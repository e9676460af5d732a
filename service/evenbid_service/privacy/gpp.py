"""IAB's Global Privacy Platform, its US sections, and the older US Privacy string.

A function that is named for a refusal gives the reason, or None. All raise `UnreadableSignal`.
"""

import re
from typing import NamedTuple

from evenbid_service.privacy.bits import BitReader, UnreadableSignal

TCF_SECTION, US_PRIVACY_SECTION = 2, 6

_HEADER_TYPE, _HEADER_VERSION = 3, 1
_GPC_SUBSECTION = 1
_US_PRIVACY = re.compile(r"1[YN-]{3}", re.IGNORECASE | re.ASCII)


class _UsLayout(NamedTuple):
    """The first bit of each run of two-bit fields, and how many it has."""

    opt_outs_at: int
    opt_outs: int
    child_consents_at: int
    child_consents: int


# By section and version. Sections 24 to 27 are left out: their texts and IAB's library disagree.
_US_LAYOUTS = {
    (7, 1): _UsLayout(18, 3, 48, 2),  # National
    (7, 2): _UsLayout(18, 3, 56, 3),
    (8, 1): _UsLayout(12, 2, 34, 2),  # California
    (10, 1): _UsLayout(12, 2, 30, 1),  # Colorado
    (15, 1): _UsLayout(12, 2, 38, 3),  # Oregon
    (17, 1): _UsLayout(12, 2, 34, 5),  # Delaware
    (21, 1): _UsLayout(12, 2, 36, 5),  # New Jersey
    **{(section, 1): _UsLayout(12, 2, 32, 1) for section in (9, 16, 19, 22, 23)},  # VA, TX, NE, TN, MN
    **{(section, 1): _UsLayout(12, 2, 32, 3) for section in (12, 13, 14, 20)},  # CT, FL, MT, NH
    **{(section, 1): _UsLayout(14, 2, 34, 1) for section in (11, 18)},  # UT, IA
}


def split_sections(text: str) -> dict[int, str]:
    """Each section's text, by its id."""
    header, *sections = text.split("~")
    bits = BitReader(header)
    if (bits.number(6), bits.number(6)) != (_HEADER_TYPE, _HEADER_VERSION):
        raise UnreadableSignal("has no header of version 1")
    ids: list[int] = []
    for _ in range(bits.number(12)):
        is_span = bits.number(1)
        first = (ids[-1] if ids else 0) + bits.fibonacci()
        count = 1 + (bits.fibonacci() if is_span else 0)
        if len(ids) + count > len(sections):
            raise UnreadableSignal("has fewer sections than its header lists")
        ids += range(first, first + count)
    if any(sections[len(ids) :]):
        raise UnreadableSignal("has more sections than its header lists")
    return dict(zip(ids, sections, strict=False))


def us_privacy_refusal(text: str) -> str | None:
    if not _US_PRIVACY.fullmatch(text):
        raise UnreadableSignal("is not a US Privacy string")
    return "opts out of sale" if text[2] in "Yy" else None


def us_section_refusal(section_id: int, text: str) -> str | None:
    if section_id == US_PRIVACY_SECTION:
        return us_privacy_refusal(text)
    core, *subsections = text.split(".")
    bits = BitReader(core)
    if (layout := _US_LAYOUTS.get((section_id, bits.number(6)))) is None:
        raise UnreadableSignal("has a section, or a version of one, that evenbid cannot read")
    bits.at = layout.opt_outs_at
    # 0 is "does not apply", 1 "opted out" and 2 "did not", so the low bit also catches an invalid 3.
    if bits.number(2 * layout.opt_outs) & 0b010101:
        return "opts out of sale, sharing or targeted advertising"
    bits.at = layout.child_consents_at
    if bits.number(2 * layout.child_consents):
        return "is of a known child"
    for subsection in subsections:
        bits = BitReader(subsection)
        if bits.number(2) != _GPC_SUBSECTION:
            raise UnreadableSignal("has a subsection of an unknown type")
        if bits.number(1):
            return "has Global Privacy Control on"
    return None
