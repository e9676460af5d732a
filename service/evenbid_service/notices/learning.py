"""What the outcome of a bid teaches the campaign that sent it, and the others that wanted the impression."""

from collections.abc import Iterator

from evenbid_service.campaigns.cache import CampaignCache
from evenbid_service.campaigns.live import WITNESS_BYTES
from evenbid_service.ledger import Outcome
from evenbid_service.tokens import BidToken
from evenbid_solver.estimation.learning.tally import Tally, witness_cell


def tallies_of(campaigns: CampaignCache, token: BidToken) -> Iterator[tuple[Tally, int, int]]:
    """Each tally that counted the bid, with the cell and the source under which it did."""
    live = campaigns.by_id.get(token.campaign)
    if live and live.tally and (source := live.source_index.get(token.source)) is not None:
        yield live.tally, token.cell, source
    for start in range(0, len(token.witnesses), WITNESS_BYTES + 1):
        *name, band = token.witnesses[start : start + WITNESS_BYTES + 1]
        if (found := campaigns.by_witness_name.get(bytes(name))) and (tally := found[0].tally):
            yield tally, witness_cell(token.cell, band), found[1]


def learn(
    campaigns: CampaignCache,
    token: BidToken,
    outcome: Outcome,
    price_cpm: float | None,
    min_to_win_cpm: float | None,
) -> None:
    """Prices are in the account's currency, and None where the notice does not tell them."""
    for tally, cell, source in tallies_of(campaigns, token):
        if outcome.first_win:
            tally.win(cell, source, token.bid_at_s, price_cpm, min_to_win_cpm, outcome.lost_before)
        elif outcome.first_told:
            tally.told(cell, source, token.bid_at_s, price_cpm, min_to_win_cpm)
        elif outcome.first_loss:
            tally.loss(cell, source, token.bid_at_s, min_to_win_cpm)
