"""What exchanges say of why a bid lost: in loss notices, and in feedback that rides on later requests.

A bid that was refused never entered its auction. It is taken out of the evidence on prices, where it would
pass for a dear market, and is counted against its creative.
"""

import logging
from collections import OrderedDict
from collections.abc import Callable, Hashable
from math import inf

from evenbid_service.campaigns.cache import CampaignCache
from evenbid_service.exchanges.feedback_tokens import FeedbackToken, creative_digest
from evenbid_service.exchanges.google import Feedback, read_feedback
from evenbid_service.notices.backoff import Backoff
from evenbid_service.notices.learning import tallies_of
from evenbid_service.openrtb.request import BidRequest
from evenbid_service.reasons import LossReason
from evenbid_service.telemetry.losses import LossCounts
from evenbid_service.tokens import BidToken, Signer
from evenbid_solver.estimation.learning.tally import told_price

log = logging.getLogger("evenbid.notices")

_REMEMBERED_BIDS = 50_000
_LOG_EVERY_S = 600.0
_OF_THE_CREATIVE = (LossReason.CREATIVE_PENDING, LossReason.CREATIVE_REJECTED)


class LossRecorder:
    """One worker's. Most losses never reach the ledger, so it tells a repeat by the bids it remembers."""

    def __init__(
        self, signer: Signer, campaigns: CampaignCache, counts: LossCounts, clock: Callable[[], float]
    ) -> None:
        self._signer, self._campaigns, self._counts, self._clock = signer, campaigns, counts, clock
        self.backoff = Backoff(campaigns, clock)
        self._seen: OrderedDict[Hashable, None] = OrderedDict()
        self._logged_at_s: dict[tuple[str, str, str], float] = {}

    def notice(self, token: BidToken, reason: LossReason, *, failed_review: bool) -> None:
        """A loss notice that gave a reason. If it was the price, the notice's handler teaches it."""
        if self._is_new(token.bid_id):
            self._record(token, reason, failed_review)

    def feedback(self, exchange_id: str, request: BidRequest) -> bool:
        """Learn from the request's feedback, and say whether any was on this service's bids."""
        has_any = False
        for feedback in read_feedback(request):
            if (token := FeedbackToken.read(feedback.token, self._signer)) is not None:
                has_any = True
                if self._is_new(token) and (bid := self._bid_of(token, exchange_id)):
                    self._learn(bid, feedback)
        return has_any

    def _learn(self, bid: BidToken, feedback: Feedback) -> None:
        least_cpm = None if feedback.min_to_win is None else feedback.min_to_win * bid.currency_rate
        if feedback.loss is None:
            self.backoff.admitted(bid)
        else:  # Feedback comes on every bid, so one seller's refusals make no unbroken run.
            self._record(bid, feedback.loss, feedback.loss in _OF_THE_CREATIVE)
        for tally, cell, source in tallies_of(self._campaigns, bid):
            if feedback.loss is None:
                # The bill counts the win. Feedback adds the price to beat, where the bill cannot show it.
                if least_cpm is not None and told_price(cell, least_cpm, None) is None:
                    tally.told(cell, source, bid.bid_at_s, None, least_cpm)
            elif feedback.loss.is_about_price:
                tally.loss(cell, source, bid.bid_at_s, least_cpm)

    def _record(self, bid: BidToken, reason: LossReason, is_refused: bool) -> None:
        names = bid.campaign, bid.exchange, bid.creative
        self._counts.add(*names, reason)
        if is_refused:
            self.backoff.refused(bid)
        if reason.is_about_price:
            self.backoff.admitted(bid)
        else:
            for tally, cell, source in tallies_of(self._campaigns, bid):
                tally.withdraw(cell, source, bid.bid_at_s)
        if (
            reason.is_rejection
            and (now_s := self._clock()) >= self._logged_at_s.get(names, -inf) + _LOG_EVERY_S
        ):
            self._logged_at_s[names] = now_s
            log.warning(
                "exchange %r refused a bid with creative %r (%s); its console says why",
                *(bid.exchange, bid.creative, reason.value),
                extra={"campaign": bid.campaign},
            )

    def _bid_of(self, token: FeedbackToken, exchange_id: str) -> BidToken | None:
        """As much of the bid as learning needs, if its campaign and source are still there."""
        if (found := self._campaigns.by_witness_name.get(token.source_name)) is None:
            return None
        campaign, source = found[0].definition, found[1]
        ids = (each.id for each in campaign.creatives if creative_digest(each.id) == token.creative_digest)
        return BidToken(
            bid_id=token.serial,
            grant=0,
            hold_nanos=0,
            currency_rate=token.currency_rate,
            multiplier=1.0,
            bid_at_s=token.bid_at_s,
            window_s=0.0,
            day=0,
            cell=token.cell,
            flags=0,
            campaign=campaign.id,
            source=campaign.sources[source].id,
            exchange=exchange_id,
            creative=next(ids, ""),
            witnesses=token.witnesses,
        )

    def _is_new(self, bid: Hashable) -> bool:
        if bid in self._seen:
            return False
        self._seen[bid] = None
        if len(self._seen) > _REMEMBERED_BIDS:
            self._seen.popitem(last=False)
        return True
