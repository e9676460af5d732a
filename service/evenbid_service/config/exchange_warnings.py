"""What an account or a creative still lacks for each exchange."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import orjson

from evenbid_service.config.creative import Creative
from evenbid_service.config.service import ServedCampaign, ServiceConfig
from evenbid_service.exchanges.requirements import lacks, seat_lack
from evenbid_service.exchanges.settings import Exchange
from evenbid_service.exchanges.tracking import has_click_macro
from evenbid_service.openrtb.markup import CLICK_URL, PLACEHOLDER
from evenbid_solver.wording import listed

# A notice URL after `service.public_url`: with ids of a usual length, and with the longest.
_USUAL_URL_BYTES, _LONGEST_URL_BYTES = 280, 1800
_ENVELOPE_BYTES = 200


def account_warnings(config: ServiceConfig) -> Iterator[str]:
    for exchange in config.exchanges:
        yield from (f"exchange {exchange.id!r}: {text}" for text in _of_account(exchange, config))
    yield from _shared_creative_ids(config)


def creative_warnings(campaign: ServedCampaign, config: ServiceConfig) -> Iterator[str]:
    """For the exchanges that the campaign bids on. Creatives with one fault share a sentence."""
    if ids := [each.id for each in campaign.creatives if each.landing_url and not each.has_click_url]:
        yield f"creative {listed(ids)} has a landing_url that nothing links to; put {CLICK_URL} in its link"
    compiled = [(creative, creative.bid_fields(campaign.id)) for creative in campaign.creatives]
    for exchange in _exchanges_of(campaign, config) if compiled else ():
        if lack := seat_lack(exchange, campaign.seat or exchange.seat):
            yield f"{lack}, so it makes no bid on exchange {exchange.id!r}; give the seat that it assigned"
        ids_by_fault = defaultdict(list)
        for creative, fields in compiled:
            for fault in _of_creative(creative, fields, exchange, config):
                ids_by_fault[fault].append(creative.id)
        for fault, ids in ids_by_fault.items():
            yield f"creative {listed(ids)} on exchange {exchange.id!r}: {fault}"


def _exchanges_of(campaign: ServedCampaign, config: ServiceConfig) -> list[Exchange]:
    named = [source.match.exchanges for source in campaign.sources]
    return [each for each in config.exchanges if any(not ids or each.id in ids for ids in named)]


def _of_account(exchange: Exchange, config: ServiceConfig) -> Iterator[str]:
    public_url = config.service.public_url or ""
    if exchange.lacks_price_keys:
        yield (
            f"{exchange.price_macro} is encrypted, so every win would be charged at its bid; "
            "give encryption_key and integrity_key, or each with _env"
        )
    if exchange.has_google_extensions and not exchange.billing_ids:
        yield "billing_ids is missing, so a request that admits several gets no bid; list those that pay"
    if not public_url.startswith("https:") and (exchange.preset or exchange.billing_in_markup):
        effect = (
            "it makes no bid on a secure request" if exchange.billing_in_markup else "notices may be lost"
        )
        yield f"notice URLs are plain HTTP, so {effect}; set service.public_url to an https address"
    if not config.campaigns and (lack := seat_lack(exchange, exchange.seat)):
        yield f"{lack}; give the seat that it assigned, here or in each campaign"
    if config.service.keep_alive_s < (exchange.min_keep_alive_s or 0):
        yield f"it keeps connections for {exchange.min_keep_alive_s:g} s; set service.keep_alive to no less"
    for name in ("nurl", "burl", "lurl"):
        if len(public_url) + _LONGEST_URL_BYTES > exchange.max_field_bytes.get(name, 2**31):
            yield f"{name} may pass its {exchange.max_field_bytes[name]} bytes; shorten service.public_url"


def _of_creative(
    creative: Creative, fields: dict[str, Any], exchange: Exchange, config: ServiceConfig
) -> Iterator[str]:
    markup = creative.markup or ""
    lacking = list(lacks(exchange, creative.format, fields, markup))
    for lack in lacking:
        yield f"{lack}, so it makes no bid there"
    for name, most in exchange.max_field_entries.items():
        if isinstance(value := fields.get(name), tuple) and len(value) > most:
            yield f"{name} is cut to its first {most}, as no more are taken; put the main one first"
    if not exchange.takes_markup(creative.format) and PLACEHOLDER.search(markup):
        yield f"the VAST is fetched from ext.{exchange.vast_url_field}, so its placeholders are not filled"
    is_linked = CLICK_URL in markup or has_click_macro(markup, exchange)
    if exchange.click_macro and creative.format == "banner" and not is_linked:
        yield f"the markup lacks the click macro {exchange.click_macro}; link to {CLICK_URL}, which adds it"
    if (most := exchange.max_response_bytes) and not lacking:
        url_bytes = len(config.service.public_url or "") + _USUAL_URL_BYTES
        urls = 3 + len(PLACEHOLDER.findall(creative.content))
        size = len(orjson.dumps([fields, markup])) + urls * url_bytes + _ENVELOPE_BYTES
        if size > most:
            yield f"a bid takes about {size:,} bytes, and a response may take {most:,}; shorten the markup"


def _shared_creative_ids(config: ServiceConfig) -> Iterator[str]:
    """An exchange reviews an ad once for its `crid`, whatever campaign it comes from."""
    first_seen: dict[str, tuple[str, str]] = {}
    for campaign in config.campaigns:
        if any(exchange.preset for exchange in _exchanges_of(campaign, config)):
            for creative in campaign.creatives:
                other_id, content = first_seen.setdefault(creative.id, (campaign.id, creative.content))
                if content != creative.content:
                    yield (
                        f"campaign {campaign.id!r}: creative {creative.id!r} has the id of another ad in "
                        f"campaign {other_id!r}, and exchanges review an ad by its id; give each ad its own"
                    )
