"""What the keeper has learned of each campaign's conversions, and how a worker bids by it."""

from pathlib import Path

import msgspec

from evenbid_service.files import read_cache, write_atomically
from evenbid_service.ledger import Outcome, Result
from evenbid_service.tokens import BidToken
from evenbid_solver.estimation.conversions.outlook import ConversionOutlook
from evenbid_solver.estimation.conversions.tally import ConversionTally, counts_conversions
from evenbid_solver.model.campaign import Campaign

REPORT_SUFFIX = "/conversions"
"""After a campaign's id, which has no slash, it names a report in the workers' stream."""
UNKNOWN = ConversionOutlook()


class OutlookCache:
    """One file for all campaigns. Without it, workers bid on the stated rates."""

    def __init__(self, state_dir: Path) -> None:
        self._path = state_dir / "models" / "conversions.json"
        self._version: tuple[int, int] | None = None
        self._outlooks: dict[str, ConversionOutlook] = {}

    def post(self, outlooks: dict[str, ConversionOutlook]) -> None:
        write_atomically(self._path, msgspec.json.encode(outlooks))

    def read(self) -> dict[str, ConversionOutlook]:
        """By campaign id. It is the same object for as long as the file is unchanged."""
        try:
            status = self._path.stat()
            if self._version != (version := (status.st_ino, status.st_mtime_ns)):
                self._version = version
                self._outlooks = msgspec.convert(read_cache(self._path), dict[str, ConversionOutlook])
        except (OSError, msgspec.ValidationError):
            pass
        return self._outlooks


class LiveConversions:
    """One worker's side. `tally` is None where conversions have no bearing on the campaign's bids."""

    __slots__ = ("_campaign", "_factors", "_usual_rates", "outlook", "tally")

    def __init__(self, campaign: Campaign) -> None:
        self._campaign = campaign
        self.tally = ConversionTally(campaign) if counts_conversions(campaign) else None
        self.outlook = UNKNOWN
        self._factors: list[float] = []
        self._usual_rates: list[float | None] = []

    def follow(self, outlook: ConversionOutlook) -> None:
        earlier, self.outlook = self.outlook, outlook
        if outlook.factors != earlier.factors:
            sources = self._campaign.sources if outlook.factors else ()
            self._factors = [outlook.factors.get(source.id, 1.0) for source in sources]
            self._usual_rates = [source.mean_conversion_rate or None for source in sources]

    def count(self, token: BidToken, outcome: Outcome, now_s: float) -> None:
        """Count a notice that was a bid's first win, or its conversion."""
        if self.tally is None or token.price_format is None:  # The older tokens carry no rate.
            return
        if outcome.result is Result.CONVERTED:
            self.tally.conversion(token.source, now_s - token.bid_at_s)
        elif outcome.first_win:
            self.tally.win(token.source, token.bid_at_s, token.conversion_rate, token.multiplier)

    def corrected(self, source: int, stated_rate: float | None) -> float | None:
        """The rate to bid on, for a request that states this one or none."""
        if not self._factors:
            return stated_rate
        rate = self._usual_rates[source] if stated_rate is None else stated_rate
        return rate and min(rate * self._factors[source], 1.0)
