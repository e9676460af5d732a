"""The privacy gate: the only code that reads a request's user ids, and the only way to its segments.

Every signal is read in each place where it may stand, and any one of them can refuse. So can a signal
that applies and cannot be read. A refused request is still bid on, from its context alone.
"""

import re
from collections.abc import Collection, Iterable
from functools import lru_cache

import iso3166

from evenbid_service.config.service import ServiceSettings
from evenbid_service.openrtb.request import (
    AsSent,
    BidRequest,
    Data,
    Regs,
    RegsExt,
    UnreadableDevice,
    UnreadableRegs,
    UnreadableUser,
)
from evenbid_service.privacy import gpp
from evenbid_service.privacy.bits import UnreadableSignal
from evenbid_service.privacy.tcf import decode_tc_string

Purposes = tuple[int, ...]
"""What a use of personal data is for, in the TCF's numbers."""
FREQUENCY_CAP: Purposes = (1, 2)
SEGMENTS: Purposes = (1, 4)

# The EEA and the UK, then those of their territories that have the same law and a code of their own.
_GDPR_CODES = (
    "AT BE BG HR CY CZ DK EE FI FR DE GR HU IE IT LV LT LU MT NL PL PT RO SK SI ES SE IS LI NO GB "
    "AX GF GI GP MF MQ RE YT"
)
_GDPR_COUNTRIES = frozenset({"EL", "EU", "UK", "UNITED KINGDOM", "CZECH REPUBLIC"}).union(
    *(
        (country.alpha2, country.alpha3, country.numeric, country.name.upper())
        for country in map(iso3166.countries_by_alpha2.__getitem__, _GDPR_CODES.split())
    )
)
_MAX_CHARS = 8192
_FLAGS = {"": None, "0": False, "false": False, "1": True, "true": True}
_TRACKING_AUTHORIZED = (None, 3, "3", "")
_NOT_SECTIONS = frozenset({-1, 0, 3, 4})
"""In `gpp_sid`: none applies, not yet known, the header, and signal integrity."""
_SECTION_ID = re.compile(r"-?[0-9]{1,4}")
_PLACEHOLDER = re.compile(
    r"[0 -]*|-1|null|nil|none|undefined|unknown|n/?a|false|opt[ _-]?out|\$?[\[{%].*[\]}%]", re.IGNORECASE
)
_UUID = re.compile(r"[0-9A-Fa-f-]{32,36}")
_ZEROED_UUID = "00000000-0000-0000-0000-000000000000"
_NO_EXT = RegsExt()


class _Refused(Exception):
    """Its text names the field, and quotes nothing that was sent."""


class PrivacyGate:
    """`by_interest` are the TCF purposes that the vendor has registered under legitimate interest."""

    def __init__(self, tcf_vendor_id: int | None = None, by_interest: Iterable[int] = ()) -> None:
        self._vendor_id, self._by_interest = tcf_vendor_id, frozenset(by_interest)

    @classmethod
    def of(cls, settings: ServiceSettings) -> "PrivacyGate":
        return cls(settings.tcf_vendor_id, (2,) if settings.tcf_legitimate_interest else ())

    def user_id(self, request: BidRequest, exchange_id: str) -> str:
        """The id to count a frequency cap by, or "". It is for hashing at once, and never to be kept."""
        if self.refusal(request, FREQUENCY_CAP):
            return ""
        if (device := request.device) and device.ifa and (found := _usable_id(device.ifa)):
            return found
        if user := request.user:
            if user.buyeruid and (found := _usable_id(user.buyeruid)):
                return found
            if user.id and (found := _usable_id(user.id)):
                return f"\0{exchange_id}/{found}"
        return ""

    def segments(self, request: BidRequest) -> tuple[Data, ...] | None:
        """The user's segments by provider, or None if there are some that may not be read."""
        if not (request.user and request.user.data):
            return ()
        return None if self.refusal(request, SEGMENTS) else request.user.data

    def refusal(self, request: BidRequest, purposes: Purposes) -> str | None:
        """The signal that forbids this use, or None."""
        if type(request.device) is UnreadableDevice or type(request.user) is UnreadableUser:
            return "device or user is unreadable"
        try:
            if device := request.device:
                if device.lmt and _flag(device.lmt, "device.lmt"):
                    return "device.lmt is 1"
                if device.dnt and _flag(device.dnt, "device.dnt"):
                    return "device.dnt is 1"
                if device.ext and device.ext.atts not in _TRACKING_AUTHORIZED:
                    return "device.ext.atts is not 3"
            under_gdpr, gpp_consents = _check_regs(request.regs) if request.regs else (None, ())
            if under_gdpr or (under_gdpr is None and _seems_under_gdpr(request)):
                self._check_consent([*_consents(request), *gpp_consents], purposes)
        except _Refused as refused:
            return str(refused)
        return None

    def _check_consent(self, consents: list[AsSent], purposes: Purposes) -> None:
        if self._vendor_id is None:
            raise _Refused("GDPR applies, and service.tcf_vendor_id is not set")
        if not consents:
            raise _Refused("GDPR applies, and there is no consent string")
        for consent in consents:
            text = _text(consent, "the consent string")
            if why := _tcf_refusal(text, self._vendor_id, purposes, self._by_interest):
                raise _Refused(f"the consent string {why}")


def _usable_id(sent: AsSent) -> str:
    """Placeholders are no id, or all who are sent with one would share a cap."""
    if type(sent) is not str:
        return str(sent) if type(sent) is int and sent > 0 else ""
    if len(sent) == 36 and sent[8] == sent[23] == "-":
        return "" if sent == _ZEROED_UUID else sent.lower()
    if _PLACEHOLDER.fullmatch(text := sent.strip()):
        return ""
    return text.lower() if len(text) >= 32 and _UUID.fullmatch(text) else text


def _flag(sent: AsSent, field: str) -> bool | None:
    if sent is None or sent in (0, 1):
        return None if sent is None else sent == 1
    if type(sent) is not str or (word := sent.strip().lower()) not in _FLAGS:
        raise _Refused(f"{field} is neither 0 nor 1")
    return _FLAGS[word]


def _text(sent: AsSent, field: str) -> str:
    if type(sent) is not str or len(sent) > _MAX_CHARS:
        raise _Refused(f"{field} is not text, or is too long")
    return sent.strip()


def _check_regs(regs: Regs) -> tuple[bool | None, tuple[str, ...]]:
    """Whether GDPR applies, if the request says; and the consent strings that came inside GPP strings."""
    if type(regs) is UnreadableRegs:
        raise _Refused("regs is unreadable")
    ext = regs.ext or _NO_EXT
    if (regs.coppa and _flag(regs.coppa, "regs.coppa")) or (ext.coppa and _flag(ext.coppa, "regs.coppa")):
        raise _Refused("regs.coppa is 1")
    if ext.gpc and _flag(ext.gpc, "regs.ext.gpc"):
        raise _Refused("regs.ext.gpc is 1")
    for sent in (regs.us_privacy, ext.us_privacy):
        if sent not in (None, "") and (why := _us_privacy_refusal(_text(sent, "regs.us_privacy"))):
            raise _Refused(f"regs.us_privacy {why}")
    if ext.ccpa or ext.consent is not None:
        _check_applovin(regs, ext)
    under_gdpr = None if regs.gdpr is None else _flag(regs.gdpr, "regs.gdpr")
    if ext.gdpr is not None and (in_ext := _flag(ext.gdpr, "regs.gdpr")) is not None:
        under_gdpr = under_gdpr or in_ext
    if regs.gpp or regs.gpp_sid or ext.gpp or ext.gpp_sid:
        return _check_gpp(regs, ext, under_gdpr)
    return under_gdpr, ()


def _check_applovin(regs: Regs, ext: RegsExt) -> None:
    """`ccpa` says that the law applies, and `consent` whether the user agreed."""
    agreed = _flag(ext.consent, "regs.ext.consent")
    if agreed is False:
        raise _Refused("regs.ext.consent is 0")
    has_answer = agreed or regs.us_privacy or ext.us_privacy or regs.gpp or ext.gpp
    if _flag(ext.ccpa, "regs.ext.ccpa") and not has_answer:
        raise _Refused("regs.ext.ccpa is 1, and the user's choice is not given")


def _check_gpp(regs: Regs, ext: RegsExt, under_gdpr: bool | None) -> tuple[bool | None, tuple[str, ...]]:
    listed = _section_ids(regs.gpp_sid) | _section_ids(ext.gpp_sid)
    applying = listed - _NOT_SECTIONS
    if listed and not applying:
        return under_gdpr, ()
    found: set[int] = set()
    consents: tuple[str, ...] = ()
    for sent in (regs.gpp, ext.gpp):
        if sent and (text := _text(sent, "regs.gpp")):
            why, section_ids, consent = _read_gpp(text, applying)
            if why:
                raise _Refused(f"regs.gpp {why}")
            found.update(section_ids)
            consents += consent
    # Two sections may come in their older fields instead.
    found |= {gpp.TCF_SECTION, gpp.US_PRIVACY_SECTION if regs.us_privacy or ext.us_privacy else 0}
    if applying - found:
        raise _Refused("regs.gpp lacks a section that regs.gpp_sid lists")
    if gpp.TCF_SECTION in applying or (consents and under_gdpr is None):
        under_gdpr = True
    return under_gdpr, consents


def _section_ids(sent: AsSent) -> frozenset[int]:
    if sent is None:
        return frozenset()
    entries = sent if type(sent) is list else re.split("[,_]", str(sent).strip("[] "))
    words = [word for entry in entries[:64] if (word := str(entry).strip())]
    if len(entries) > 64 or not all(map(_SECTION_ID.fullmatch, words)):
        raise _Refused("regs.gpp_sid is not a list of section ids")
    return frozenset(map(int, words))


def _consents(request: BidRequest) -> list[AsSent]:
    if (user := request.user) is None:
        return []
    return [sent for sent in (user.consent, user.ext.consent if user.ext else None) if sent]


def _seems_under_gdpr(request: BidRequest) -> bool:
    """By the device's or the user's country. With neither, a consent string is the sign."""
    device, user = request.device, request.user
    here = device.geo.country if device and device.geo else ""
    home = user.geo.country if user and user.geo else ""
    if here or home:
        return here.strip().upper() in _GDPR_COUNTRIES or home.strip().upper() in _GDPR_COUNTRIES
    return bool(_consents(request))


# A page's slots come as separate requests with the same strings, and US strings are few.
@lru_cache(maxsize=1024)
def _tcf_refusal(text: str, vendor_id: int, purposes: Purposes, by_interest: frozenset[int]) -> str | None:
    try:
        return decode_tc_string(text, vendor_id).refusal(purposes, by_interest)
    except UnreadableSignal as error:
        return str(error)


@lru_cache(maxsize=64)
def _us_privacy_refusal(text: str) -> str | None:
    try:
        return gpp.us_privacy_refusal(text) if text else None
    except UnreadableSignal as error:
        return str(error)


@lru_cache(maxsize=1024)
def _read_gpp(text: str, applying: frozenset[int]) -> tuple[str | None, Collection[int], tuple[str, ...]]:
    """A refusal, the string's section ids, and its consent string. With none listed, all sections apply."""
    try:
        sections = gpp.split_sections(text)
        for section_id in sorted((applying or sections.keys()) & sections.keys() - {gpp.TCF_SECTION}):
            if why := gpp.us_section_refusal(section_id, sections[section_id]):
                return why, (), ()
    except UnreadableSignal as error:
        return str(error), (), ()
    has_consent = gpp.TCF_SECTION in sections and (not applying or gpp.TCF_SECTION in applying)
    return None, tuple(sections), (sections[gpp.TCF_SECTION],) if has_consent else ()
