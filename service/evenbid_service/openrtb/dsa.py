"""The transparency data that the EU's Digital Services Act has sellers ask for."""

from typing import Any

from evenbid_service.openrtb.request import BidRequest, DsaTerms

_OPTIONAL = (0, 1)
_SELLER_CANNOT_SHOW, _SELLER_WILL_SHOW = 0, 2


def terms_of(request: BidRequest) -> DsaTerms | None:
    return request.regs.ext.dsa if request.regs and request.regs.ext else None


def required_terms(request: BidRequest) -> DsaTerms | None:
    """The seller's terms, if it refuses a bid without the data."""
    terms = terms_of(request)
    return terms if terms is not None and terms.dsarequired not in _OPTIONAL else None


def conflict(terms: DsaTerms, data: dict[str, Any] | None) -> str | None:
    """Why a bid's data doesn't meet the terms. Exactly one of the seller and the ad must show the notice."""
    if data is None:
        return "dsa is missing"
    if terms.pubrender == _SELLER_CANNOT_SHOW and not data["adrender"]:
        return "dsa.pubrender is 0, so the ad must show the notice itself"
    if terms.pubrender == _SELLER_WILL_SHOW and data["adrender"]:
        return "dsa.pubrender is 2, so the ad must not show the notice itself"
    return None
