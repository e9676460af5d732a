"""The sign stage: put all that settling needs into the bid's tokens."""

from evenbid_service.bidding.auction import Auction, Quote
from evenbid_service.bidding.channel import Channel
from evenbid_service.tokens import LOGGED, TEST, Signer, pack_numbers


def sign(auction: Auction, channel: Channel, quote: Quote, signer: Signer) -> None:
    candidate = quote.candidate
    flags = channel.flags | (TEST if auction.request.test else 0) | (LOGGED if quote.is_logged else 0)
    numbers = pack_numbers(
        quote.bid_id,
        quote.grant,
        quote.hold_nanos,
        candidate.rate,
        candidate.multiplier,
        auction.now_s,
        quote.window_s,
        quote.day,
        quote.cell,
        flags,
    )
    quote.tokens = signer.sign(numbers + candidate.campaign.names[candidate.source] + channel.name)
