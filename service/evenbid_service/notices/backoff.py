"""Holds a creative back from an exchange that refuses every bid with it, and tries it again now and then.

Its bids would hold money, and keep the campaign's other creatives and other campaigns out of the auction.
"""

from collections.abc import Callable
from dataclasses import dataclass

from evenbid_service.campaigns.cache import CampaignCache
from evenbid_service.matching.ad import Rendition
from evenbid_service.tokens import BidToken

_FEWEST_REFUSALS, _SHORTEST_RUN_S = 20, 60.0
_REST_S = 30.0
_FORGOTTEN_AFTER_S = 600.0
_RULE = "the exchange has refused every recent bid with this creative"


@dataclass(slots=True)
class _Run:
    """Refusals with no other outcome between them."""

    rendition: Rendition
    first_s: float
    last_s: float
    count: int = 0
    rests_until_s: float = 0.0

    def end_rest(self) -> None:
        if self.rendition.lack is _RULE:
            self.rendition.lack = None


class Backoff:
    """One worker's. It sets the `lack` that matching reads anyway, and so adds nothing to a bid."""

    def __init__(self, campaigns: CampaignCache, clock: Callable[[], float]) -> None:
        self._campaigns, self._clock = campaigns, clock
        self._runs: dict[tuple[str, str, str], _Run] = {}

    def refused(self, bid: BidToken) -> None:
        ad = self._campaigns.matcher.ad(bid.campaign, bid.creative)
        if ad is None or (rendition := ad.renditions.get(bid.exchange)) is None:
            return
        now_s, names = self._clock(), (bid.campaign, bid.exchange, bid.creative)
        run = self._runs.get(names)
        if run is None or run.rendition is not rendition:  # An edit gives the creative a new start.
            run = self._runs[names] = _Run(rendition, now_s, now_s)
        run.count, run.last_s = run.count + 1, now_s
        if run.count >= _FEWEST_REFUSALS and now_s - run.first_s >= _SHORTEST_RUN_S and not rendition.lack:
            rendition.lack, run.rests_until_s = _RULE, now_s + _REST_S

    def admitted(self, bid: BidToken) -> None:
        """The bid won, or lost its auction."""
        if self._runs and (run := self._runs.pop((bid.campaign, bid.exchange, bid.creative), None)):
            run.end_rest()

    async def end_rests(self) -> None:
        now_s = self._clock()
        for names, run in list(self._runs.items()):
            if now_s >= run.rests_until_s:
                run.end_rest()
            if now_s >= run.last_s + _FORGOTTEN_AFTER_S:
                del self._runs[names]
