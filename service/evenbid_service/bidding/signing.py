"""The sign stage: put all that settling needs into the bid's tokens."""

from math import ceil

from evenbid_service.bidding.auction import Auction, Quote
from evenbid_service.bidding.channel import Channel
from evenbid_service.matching.dimensions import country_of
from evenbid_service.tokens import LOGGED, TEST, BidToken, Signer

# Sellers write these, and each goes into three URLs or more.
_SITE_CHARS, _DEAL_CHARS, _COUNTRY_CHARS = 80, 64, 3


def sign(auction: Auction, channel: Channel, quote: Quote, signer: Signer) -> None:
    candidate, request = quote.candidate, auction.request
    campaign = candidate.campaign.definition
    site = ""
    if place := request.app or request.site or request.dooh:
        site = place.bundle or place.domain or place.page.split("//", 1)[-1].partition("/")[0]
    flags = channel.flags | quote.flags | (channel.first_price_flags if candidate.first_price else 0)
    # An int takes one byte in a token, where a float takes nine.
    token = BidToken(
        quote.bid_id,
        quote.grant,
        quote.hold_nanos,
        1 if candidate.rate == 1.0 else candidate.rate,
        1 if candidate.multiplier == 1.0 else candidate.multiplier,
        auction.now_s,
        quote.window_s,
        quote.day,
        quote.cell,
        flags | (TEST if request.test else 0) | (LOGGED if quote.is_logged else 0),
        campaign.id,
        campaign.sources[candidate.source].id,
        channel.exchange_id,
        channel.price_format,
        channel.billing_window_s,
        ceil(campaign.conversion_window_s),
        candidate.creative.id,
        site[:_SITE_CHARS],
        country_of(request)[:_COUNTRY_CHARS],
        (candidate.deal_id or "")[:_DEAL_CHARS],
        candidate.conversion_rate,
        quote.witnesses,
        quote.user,
        quote.user_keep_s,
    )
    quote.tokens = signer.sign(token)
