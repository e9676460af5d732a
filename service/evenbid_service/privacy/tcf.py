"""IAB Europe's Transparency and Consent Framework: what a version 2 string grants one vendor."""

from collections.abc import Container
from typing import NamedTuple

from evenbid_service.privacy.bits import BitReader, UnreadableSignal

OLDEST_POLICY = 4
"""TCF 2.2. Earlier policies have not been valid in a new string since September 2023."""

_POLICY_AT, _PURPOSES_AT, _VENDORS_AT = 132, 152, 213
_PURPOSES = 24
_DISCLOSED_VENDORS = 1
_LAST_SEGMENT_TYPE = 3
_NEEDS_CONSENT, _NEEDS_INTEREST = 1, 2


class TCString(NamedTuple):
    """A string's fields, as they bear on one vendor. "Interest" is legitimate interest."""

    policy: int
    is_service_specific: bool
    purpose_consents: int
    """A bit for each of 24 purposes. Purpose 1 has the highest."""
    purpose_interests: int
    vendor_has_consent: bool
    vendor_has_interest: bool
    vendor_is_disclosed: bool
    """Also true if the string has no list of the vendors that were disclosed."""
    restrictions: frozenset[tuple[int, int]]
    """The purpose and type of each publisher restriction that names the vendor."""

    def refusal(self, purposes: tuple[int, ...], by_interest: Container[int]) -> str | None:
        """Why the vendor may not act for these purposes. It relies on consent for all but `by_interest`."""
        if self.policy < OLDEST_POLICY:
            return "is of a policy before TCF 2.2"
        if not self.is_service_specific:
            return "is not service-specific"
        if not self.vendor_is_disclosed:
            return "does not disclose the vendor"
        for purpose in purposes:
            if purpose in by_interest:
                basis, name = _NEEDS_INTEREST, "legitimate interest"
                granted, to_vendor = self.purpose_interests, self.vendor_has_interest
            else:
                basis, name = _NEEDS_CONSENT, "consent"
                granted, to_vendor = self.purpose_consents, self.vendor_has_consent
            if not granted >> (_PURPOSES - purpose) & 1:
                return f"gives no {name} for purpose {purpose}"
            if not to_vendor:
                return f"gives the vendor no {name}"
            for restricted, kind in self.restrictions:
                if restricted == purpose and kind != basis:
                    return f"has a publisher's restriction on purpose {purpose}"
        return None


def decode_tc_string(text: str, vendor_id: int) -> TCString:
    """Raises `UnreadableSignal`."""
    core, *later = text.split(".")
    bits = BitReader(core)
    if bits.number(6) != 2:
        raise UnreadableSignal("is not of version 2")
    bits.at = _POLICY_AT
    policy, is_service_specific = divmod(bits.number(7), 2)
    bits.at = _PURPOSES_AT
    consents, interests = divmod(bits.number(2 * _PURPOSES), 1 << _PURPOSES)
    bits.at = _VENDORS_AT
    has_consent, has_interest = _is_in_set(bits, vendor_id), _is_in_set(bits, vendor_id)
    restrictions = []
    for _ in range(bits.number(12)):
        restriction = bits.number(6), bits.number(2)
        if _is_in_ranges(bits, vendor_id):
            restrictions.append(restriction)
    is_disclosed = True
    for segment in later:
        bits = BitReader(segment)
        if (kind := bits.number(3)) == _DISCLOSED_VENDORS:
            is_disclosed &= _is_in_set(bits, vendor_id)
        elif not 0 < kind <= _LAST_SEGMENT_TYPE:
            raise UnreadableSignal("has a segment of an unknown type")
    vendor = has_consent, has_interest, is_disclosed
    return TCString(policy, bool(is_service_specific), consents, interests, *vendor, frozenset(restrictions))


def _is_in_set(bits: BitReader, vendor_id: int) -> bool:
    highest_id, is_ranges = divmod(bits.number(17), 2)
    if is_ranges:
        return _is_in_ranges(bits, vendor_id) and vendor_id <= highest_id
    members = bits.number(highest_id)
    return vendor_id <= highest_id and bool(members >> (highest_id - vendor_id) & 1)


def _is_in_ranges(bits: BitReader, vendor_id: int) -> bool:
    found = False
    for _ in range(bits.number(12)):
        is_span, first = divmod(bits.number(17), 2**16)
        last = bits.number(16) if is_span else first
        if last < first:
            raise UnreadableSignal("has a range that runs backwards")
        found |= first <= vendor_id <= last
    return found
