"""The cap stage: keep a capped campaign out of the auctions of a user who has seen enough of it.

It comes before pricing, and what it removes is never tallied. So to a campaign's learner a cap is less
traffic, and has no bearing on prices.
"""

from collections.abc import Mapping

from evenbid_service.bidding.auction import Auction, Candidates, Quote
from evenbid_service.campaigns.live import REFUSED, closed_reason
from evenbid_service.frequency.caps import CampaignCap, CapChecker
from evenbid_service.openrtb.request import Imp
from evenbid_service.privacy.gate import PrivacyGate
from evenbid_service.reasons import Reason
from evenbid_service.telemetry.layout import NO_BID_COLUMN


class Capper:
    """`caps` is the live table of capped campaigns, by id. While it is empty, no id is read."""

    def __init__(self, caps: Mapping[str, CampaignCap], checker: CapChecker, gate: PrivacyGate) -> None:
        self.caps, self.gate, self._checker = caps, gate, checker

    def admit(self, auction: Auction, exchange_id: str, imp: Imp, candidates: Candidates) -> Candidates:
        """Those that may bid. The others are counted, and join the auction's quotes with their reason."""
        admitted, users, checker = [], auction.users, self._checker
        for candidate in candidates:
            live, reason = candidate.campaign, None
            if cap := self.caps.get(live.definition.id):
                if users is None:
                    users = ()
                    if user_id := self.gate.user_id(auction.request, exchange_id):
                        users = (checker.hash(user_id),)
                        for earlier_hash in checker.earlier_hashes:
                            users += (earlier_hash(user_id),)
                    auction.users = users
                if users:
                    reason = checker.refusal(users, cap, auction.now_s)
                elif not cap.bids_unknown:
                    reason = Reason.NO_USER_ID
            if reason is None:
                admitted.append(candidate)
            else:
                reason = closed_reason(live.stored, live.schedule, auction.now_s) or reason
                live.counts[NO_BID_COLUMN[reason]] += 1
                auction.quotes.append(Quote(imp, candidate, REFUSED[reason], 0.0, reason))
        return admitted

    def hold(self, auction: Auction, quote: Quote) -> bool:
        """Count the bid against its user. It comes before any wait for money, so a burst cannot slip by."""
        cap = self.caps.get(quote.candidate.campaign.definition.id)
        if cap is None or not auction.users or auction.request.test:
            return True
        # Another impression, request or worker may have bid for the user since `admit`.
        if reason := self._checker.refusal(auction.users, cap, auction.now_s):
            quote.reason = reason
            return False
        quote.user, quote.user_keep_s = auction.users[0], cap.keep_s
        self._checker.hold(quote.user, cap, auction.now_s)
        return True

    def release(self, auction: Auction, quote: Quote) -> None:
        """For a bid that was held here, and then not sent."""
        self._checker.release(quote.user, quote.candidate.campaign.definition.id, auction.now_s)
