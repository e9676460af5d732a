"""Finds, for each impression of a request, the campaigns that may bid on it and on what terms."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic

from evenbid_service.config.match import Match
from evenbid_service.config.service import ServedCampaign, ServiceSettings
from evenbid_service.exchanges.settings import Exchange
from evenbid_service.matching.ad import Ad, Slot
from evenbid_service.matching.candidate import CampaignT, Candidate
from evenbid_service.matching.crawlers import Crawlers
from evenbid_service.matching.restrictions import FIT_CHARS, Fit, Verdicts
from evenbid_service.matching.slots import slots_of
from evenbid_service.matching.targeting import Rule, Targeting
from evenbid_service.matching.terms import AuctionTerms, Line, Rejection
from evenbid_service.openrtb.floors import Currencies
from evenbid_service.openrtb.request import BidRequest, Deal, Imp
from evenbid_service.privacy.gate import PrivacyGate
from evenbid_service.reasons import Reason

_EXACTLY_COUNTED = 4
_NO_MATCH = Reason.NO_MATCH
_CRAWLER = Rejection(Reason.CRAWLER, "device.ua, unless service.allow_crawlers has it")
_NO_CONSENT = Rejection(Reason.NO_CONSENT, "match.segments")
_NO_ROOM = Rejection(Reason.NO_CREATIVE, "format or size")
_NO_DEAL = Rejection(Reason.NO_DEAL, "the source's deals are not on offer, or the auction is private")


@dataclass(slots=True)
class Entry(Generic[CampaignT]):
    """One campaign in the index."""

    campaign: CampaignT
    mask: int
    lines: list[Line[CampaignT]]
    matches: list[Match]


class Matcher(Generic[CampaignT]):
    """All campaigns' rules and creatives, indexed.

    `stopped(campaign, reason, count)` hears of campaigns whose rules matched and that still make no offer.
    """

    def __init__(
        self,
        currency: str,
        currency_rates: Mapping[str, float],
        stopped: Callable[[CampaignT, Reason, int], None] | None = None,
    ) -> None:
        self._currencies = Currencies(currency, currency_rates)
        self._stopped = stopped
        self._targeting = Targeting()
        self._slots, self._formats, self._sizes, self._deals = Rule(), Rule(), Rule(), Rule()
        self._open_only, self._verdicts = 0, Verdicts()
        self._by_id: dict[str, Entry[CampaignT]] = {}
        self._by_bit_length: dict[int, Entry[CampaignT]] = {}
        self._turn = 0
        self.adopt(ServiceSettings())

    def adopt(self, settings: ServiceSettings) -> None:
        """Take the service's rules on privacy and crawlers. Until then the strictest hold."""
        self._verdicts.forget()  # The exchanges' settings are loaded with these.
        allowed = settings.allow_crawlers
        self._gate = PrivacyGate.of(settings)
        self._crawlers = None if allowed is True else Crawlers(allowed or ())

    def put(self, definition: ServedCampaign, campaign: CampaignT) -> None:
        """Add a campaign, or replace the one with its id."""
        ads = [Ad(creative, definition.id) for creative in definition.creatives]
        self.remove(definition.id)
        entry = self._by_id[definition.id] = Entry(campaign, 0, [], [])
        for index, source in enumerate(definition.sources):
            match, taken = source.match, self._targeting.lines
            bit = ~taken & (taken + 1)
            sizes = frozenset[Slot]((int(w), int(h)) for w, h in (size.split("x") for size in match.sizes))
            by_slot: dict[Slot, list[Ad]] = {}
            for ad in ads:
                sized = not sizes or ad.slot in sizes or ad.format == "video"
                if sized and (not match.formats or ad.format in match.formats):
                    by_slot.setdefault(ad.slot, []).append(ad)
            deals = frozenset(match.deals)
            line = Line(
                bit,
                campaign,
                definition.id,
                index,
                definition.seat,
                by_slot,
                sizes,
                deals,
                match.open_auction_only,
            )
            entry.mask |= bit
            entry.lines.append(line)
            entry.matches.append(match)
            self._by_bit_length[bit.bit_length()] = entry
            self._toggle(line, match)

    def remove(self, campaign_id: str) -> None:
        if entry := self._by_id.pop(campaign_id, None):
            self._verdicts.forget()
            for line, match in zip(entry.lines, entry.matches, strict=True):
                del self._by_bit_length[line.bit.bit_length()]
                self._toggle(line, match)

    def ad(self, campaign_id: str, creative_id: str) -> Ad | None:
        lines = entry.lines if (entry := self._by_id.get(campaign_id)) else []
        ads = (ad for line in lines for in_slot in line.ads.values() for ad in in_slot)
        return next((ad for ad in ads if ad.id == creative_id), None)

    def _toggle(self, line: Line[CampaignT], match: Match) -> None:
        self._targeting.toggle(line.bit, match)
        self._slots.toggle(line.bit, line.ads)
        self._formats.toggle(line.bit, match.formats)
        self._sizes.toggle(line.bit, line.sizes)
        self._deals.toggle(line.bit, line.deals)
        if line.open_auction_only:
            self._open_only ^= line.bit

    def candidates(
        self, request: BidRequest, exchange: Exchange, https_notices: bool
    ) -> list[tuple[Imp, list[Candidate[CampaignT]], Reason]]:
        """Each impression with its offers, and the reason in case there are none.

        A campaign makes one offer, or one for each source if deals and the open auction fall to several.
        """
        targeting, unmatched = self._targeting, _NO_MATCH
        lines = targeting.select(request, exchange.id)
        crawlers, agent = self._crawlers, request.device.ua if lines and request.device else ""
        if (
            agent
            and crawlers
            and agent not in crawlers.people
            and crawlers.declares(agent, bool(request.app))
        ):
            self._report(lines, 0, _CRAWLER)
            lines, unmatched = 0, Reason.CRAWLER
        if targeting.on_segments and lines & targeting.on_segments:
            lines, unmatched = self._apply_segments(request, lines)
        auction_terms = (
            AuctionTerms(request, exchange, https_notices, self._currencies, self._verdicts)
            if lines
            else None
        )
        results = []
        for imp in request.imp:
            candidates: list[Candidate[CampaignT]] = []
            if not (imp.banner or imp.video or imp.native or imp.audio):
                reason = Reason.INVALID_IMPRESSION
            elif auction_terms is None:
                reason = unmatched
            else:
                own = lines & ~targeting.stopped_by_impression(imp) if targeting.on_impressions else lines
                slots = slots_of(imp, request.device, exchange.interstitial_fill, self._slots.by_value)
                if (reason := self._gather(candidates, own, auction_terms, imp, slots)) is _NO_MATCH:
                    reason = unmatched
            results.append((imp, candidates, reason))
        return results

    def _apply_segments(self, request: BidRequest, lines: int) -> tuple[int, Reason]:
        """The lines that remain, and the reason in case they come to nothing."""
        providers = self._gate.segments(request)
        stopped = lines & self._targeting.stopped_by_segments(providers or ())
        if stopped and providers is None:
            self._report(stopped, lines ^ stopped, _NO_CONSENT)
            return lines ^ stopped, Reason.NO_CONSENT
        return lines ^ stopped, _NO_MATCH

    def _gather(
        self,
        candidates: list[Candidate[CampaignT]],
        lines: int,
        auction_terms: AuctionTerms,
        imp: Imp,
        slots: list[Slot],
    ) -> Reason:
        roomy = able = lines & self._slots.naming(slots)
        pmp = imp.pmp
        if pmp is not None or self._deals.bound:
            able ^= able & self._deals.refusing([deal.id for deal in pmp.deals] if pmp else ())
            if pmp and pmp.private_auction:
                able = able & ~self._open_only if pmp.deals else 0
        reason = _NO_MATCH
        if able != lines:
            reason = self._report_unable(lines, roomy, able, imp, slots)
        # One line alone is checked as quickly as it is looked up.
        known = auction_terms.known_fits(imp, slots) if able & (able - 1) else None
        while able:
            entry = self._by_bit_length[able.bit_length()]
            own = able & entry.mask
            able ^= own
            if known and (fit := known[0].get(own)):
                rendition, campaign, source, seat = fit
                if not rendition.lack:
                    candidates.append(
                        Candidate(campaign, source, rendition.ad, rendition.markup, seat, *known[1])
                    )
                    continue
            if pmp is None:
                if len(entry.lines) == 1:
                    found = auction_terms.candidate(entry.lines[0], imp, slots, None)
                else:
                    found = self._first_candidate(entry.lines, own, auction_terms, imp, slots, None)
                if not isinstance(found, Rejection):
                    candidates.append(found)
                    if known:
                        self._remember(known[0], entry.lines[found.source], own, found, slots)
                    continue
            elif (stop := self._gather_deals(candidates, entry, own, auction_terms, imp, slots)) is None:
                continue
            else:
                found = stop
            # A missing rate is the operator's to fix, so no other campaign's reason hides it.
            if found.reason is not _NO_MATCH and reason is not Reason.NO_CURRENCY_RATE:
                reason = found.reason
            self._stop(entry, found, 1)
        return reason

    def _remember(
        self,
        fits: dict[int, Fit],
        line: Line[CampaignT],
        able: int,
        found: Candidate[CampaignT],
        slots: list[Slot],
    ) -> None:
        """Not where another source or creative could take its place in the next request."""
        ad = found.creative
        if (
            able == line.bit
            and ad.latest
            and (line.only_ad or sum(len(line.ads.get(slot, ())) for slot in slots) == 1)
        ):
            self._verdicts.make_room(FIT_CHARS)
            fits[able] = ad.latest, found.campaign, found.source, found.seat

    @staticmethod
    def _first_candidate(
        lines: list[Line[CampaignT]],
        able: int,
        auction_terms: AuctionTerms,
        imp: Imp,
        slots: list[Slot],
        deal: Deal | None,
    ) -> Candidate[CampaignT] | Rejection:
        stop = None
        for line in lines:
            if line.bit & able:
                found = auction_terms.candidate(line, imp, slots, deal)
                if not isinstance(found, Rejection):
                    return found
                stop = stop or found
        return stop or _NO_DEAL

    def _gather_deals(
        self,
        candidates: list[Candidate[CampaignT]],
        entry: Entry[CampaignT],
        able: int,
        auction_terms: AuctionTerms,
        imp: Imp,
        slots: list[Slot],
    ) -> Rejection | None:
        """Each source's cheapest way in. A deal goes first to a source that names it."""
        assert imp.pmp is not None
        general = able & ~self._deals.bound
        markets: list[tuple[Deal | None, int]] = [
            (deal, able & self._deals.by_value.get(deal.id, 0) or general & ~self._open_only)
            for deal in imp.pmp.deals
        ]
        if not imp.pmp.private_auction:
            markets.append((None, general))
        cheapest: dict[int, Candidate[CampaignT]] = {}
        stop = _NO_DEAL
        for deal, lines in markets:
            if lines:
                found = self._first_candidate(entry.lines, lines, auction_terms, imp, slots, deal)
                if isinstance(found, Rejection):
                    stop = found
                elif found.source not in cheapest or found.is_preferred_to(cheapest[found.source]):
                    cheapest[found.source] = found
        candidates += cheapest.values()
        return None if cheapest else stop

    def _report_unable(self, lines: int, roomy: int, able: int, imp: Imp, slots: list[Slot]) -> Reason:
        """Count the lines that match but have no creative for the slot, or no way into its auction."""
        unable = lines ^ able
        if self._formats.bound or self._sizes.bound:
            unable &= ~self._refusing_slots(imp, slots)
        if not unable:
            return _NO_MATCH
        self._report(unable, able, _NO_ROOM, roomy)
        return Reason.NO_DEAL if unable & roomy else Reason.NO_CREATIVE

    def _report(self, unable: int, able: int, stop: Rejection, lacking_deal: int = 0) -> None:
        """Count each campaign that has an unable line and no able one.

        There may be thousands on each request. Then one bit is looked at in turn, and weighted.
        """
        counted, weight = unable, 1
        if unable.bit_count() > _EXACTLY_COUNTED:
            weight = self._targeting.lines.bit_length()
            # Steps of the golden ratio visit the bits evenly, and keep time with no pattern in the traffic.
            self._turn = (self._turn + 0x9E3779B9) & 0xFFFFFFFF
            counted &= 1 << (self._turn * weight >> 32)
        while counted:
            entry = self._by_bit_length[length := counted.bit_length()]
            counted &= ~entry.mask
            own = unable & entry.mask
            if not able & entry.mask and own.bit_length() == length:
                self._stop(entry, _NO_DEAL if own & lacking_deal else stop, weight)

    def _refusing_slots(self, imp: Imp, slots: list[Slot]) -> int:
        formats = ["banner", *slots] if imp.banner else slots
        sizes = [*slots, (imp.video.w, imp.video.h)] if imp.video else slots
        return self._formats.refusing(formats) | self._sizes.refusing(sizes)

    def _stop(self, entry: Entry[CampaignT], stop: Rejection, count: int) -> None:
        if self._stopped is not None and stop.reason is not _NO_MATCH:
            self._stopped(entry.campaign, stop.reason, count)
