"""Names the rule that keeps each source of a campaign off an impression, by running the real matcher."""

from msgspec.structs import replace

from evenbid_service.config.service import ServedCampaign, ServiceConfig
from evenbid_service.exchanges.settings import Exchange
from evenbid_service.matching.matcher import Entry, Matcher
from evenbid_service.matching.terms import Rejection
from evenbid_service.openrtb.request import BidRequest, Imp, SkippedImp
from evenbid_service.privacy.gate import SEGMENTS
from evenbid_service.reasons import Reason


class _Witness(Matcher[None]):
    """A matcher for one source, which keeps the stop that others only count."""

    stop: Rejection | None = None

    def _stop(self, entry: Entry[None], stop: Rejection, count: int) -> None:
        self.stop = stop

    def why(self, request: BidRequest, exchange: Exchange, https_notices: bool) -> Rejection | None:
        ((imp, candidates, reason),) = self.candidates(request, exchange, https_notices)
        if self.stop and self.stop.reason is Reason.NO_CONSENT:
            return self.stop._replace(rule=f"match.segments: {self._gate.refusal(request, SEGMENTS)}")
        if candidates or self.stop:
            return self.stop
        if isinstance(imp, SkippedImp):
            return Rejection(reason, imp.problem)
        if reason is Reason.INVALID_IMPRESSION:
            return Rejection(reason, "it offers no banner, video, audio or native")
        providers = self._gate.segments(request) or ()
        for rule, refusing in self._targeting.refusals(request, exchange.id, imp, providers):
            if refusing:
                return Rejection(reason, f"match.{rule}")
        formats = [name for name in ("banner", "video", "audio", "native") if getattr(imp, name)]
        return Rejection(reason, "match.formats" if self._formats.refusing(formats) else "match.sizes")


def stops_of(
    config: ServiceConfig,
    campaign: ServedCampaign,
    request: BidRequest,
    imp: Imp,
    exchange: Exchange,
    https_notices: bool,
) -> list[Rejection | None]:
    """For each source, what stops it, or None if it could make an offer."""
    stops = []
    for source in campaign.sources:
        witness = _Witness(config.currency, config.currency_rates)
        witness.adopt(config.service)
        witness.put(campaign.model_copy(update={"sources": (source,)}), None)
        stops.append(witness.why(replace(request, imp=(imp,)), exchange, https_notices))
    return stops
