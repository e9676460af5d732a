"""Why a valid campaign may still buy nothing, or pay far too much.

`check`, `serve` and the admin API all show `campaign_warnings`. A new warning is a function in `_CHECKS`.
"""

from collections.abc import Callable, Iterator

from evenbid_service.config.creative import Creative
from evenbid_service.config.exchange_warnings import creative_warnings
from evenbid_service.config.match import Match
from evenbid_service.config.service import ServedCampaign, ServiceConfig
from evenbid_service.openrtb.markup import has_notice_url
from evenbid_solver.model.currencies import BELIEVABLE_CPM, HIGHEST_BID_CPM, is_within
from evenbid_solver.wording import listed


def campaign_warnings(campaign: ServedCampaign, config: ServiceConfig) -> list[str]:
    """Sentences that name the campaign, the fault and its fix. `config.campaigns` is not read."""
    return [
        f"campaign {campaign.id!r}: {warning}" for check in _CHECKS for warning in check(campaign, config)
    ]


def _no_creative(campaign: ServedCampaign, config: ServiceConfig) -> Iterator[str]:
    if not campaign.creatives and "exchanges" in config.model_fields_set:
        yield "it has no creative, so it bids on no exchange; add a [[campaign.creative]]"


def _no_adomain(campaign: ServedCampaign, config: ServiceConfig) -> Iterator[str]:
    if ids := [creative.id for creative in campaign.creatives if not creative.adomain]:
        yield (
            f"creative {listed(ids)} has no adomain, and most exchanges drop a bid without one; "
            "give the advertiser's domain"
        )


def _unreachable_sources(campaign: ServedCampaign, config: ServiceConfig) -> Iterator[str]:
    rules = {source.id: _rules(source.match) for source in campaign.sources}
    hidden: dict[str, list[str]] = {}
    for at, source in enumerate(campaign.sources):
        earlier = (other.id for other in campaign.sources[:at] if _covers(rules[other.id], rules[source.id]))
        if first := next(earlier, None):
            hidden.setdefault(first, []).append(source.id)
        elif campaign.creatives and not any(_suits(each, source.match) for each in campaign.creatives):
            yield (
                f"no request can reach source {source.id!r}, as no creative has a format and size in its "
                "match; add such a creative, or remove the source"
            )
    for first, ids in hidden.items():
        yield (
            f"no OpenRTB request can reach source {listed(ids)}, as {first!r} comes first and matches them "
            f"all; narrow the match of {first!r}, or put it last. On /v1/bid, the caller names the source"
        )


def _rules(match: Match) -> dict[str, object]:
    """The rules that are set, with lists as sets. Domains and bundles are alternatives in one rule."""
    given = match.model_dump(exclude_defaults=True)
    rules = {key: frozenset(value) if isinstance(value, tuple) else value for key, value in given.items()}
    if places := {(key, name) for key in ("domains", "bundles") for name in rules.pop(key, ())}:
        rules["places"] = frozenset(places)
    return rules


def _covers(earlier: dict[str, object], later: dict[str, object]) -> bool:
    """Whether every request that meets the later rules is sure to meet the earlier ones."""
    if "deals" in later and "deals" not in earlier:
        return False  # A deal goes first to a source that names it.
    if "min_viewability" in earlier and "without_viewability" in later.keys() - earlier.keys():
        return False
    for key, wide in earlier.items():
        narrow = later.get(key)
        if isinstance(wide, frozenset) and isinstance(narrow, frozenset):
            if not (wide <= narrow if key.startswith("blocked_") else narrow <= wide):
                return False
        elif wide != narrow:
            return False
    return True


def _suits(creative: Creative, match: Match) -> bool:
    size = f"{creative.width}x{creative.height}" if creative.format == "banner" else None
    has_size = not match.sizes or size in match.sizes or creative.format == "video"
    return has_size and (not match.formats or creative.format in match.formats)


def _unbelievable_max_bid(campaign: ServedCampaign, config: ServiceConfig) -> Iterator[str]:
    if not is_within(campaign.max_bid, config.currency, (BELIEVABLE_CPM[0], HIGHEST_BID_CPM)):
        yield (
            f"max_bid is {campaign.max_bid:,.10g} {config.currency} for a thousand impressions, which is "
            "no market's price; check its unit and the currency, and those of any log that it was fitted to"
        )


def _no_public_url(campaign: ServedCampaign, config: ServiceConfig) -> Iterator[str]:
    if (config.service.public_url or "").startswith("https:"):
        return
    if ids := [creative.id for creative in campaign.creatives if has_notice_url(creative.content)]:
        yield (
            f"creative {listed(ids)} loads a notice URL that is plain HTTP, so it cannot bid on a secure "
            "request, as nearly all are; set service.public_url to an https address"
        )


_CHECKS: list[Callable[[ServedCampaign, ServiceConfig], Iterator[str]]] = [
    _unbelievable_max_bid,
    _no_creative,
    _no_adomain,
    _unreachable_sources,
    _no_public_url,
    creative_warnings,
]
