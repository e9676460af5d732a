"""An exchange's report against the books, day by day, and the adjustments that make the books agree."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from itertools import count, pairwise
from zoneinfo import ZoneInfo

from evenbid_service.config.service import ServedCampaign
from evenbid_service.ledger.adjustments import adjust
from evenbid_service.ledger.notices import MICROS
from evenbid_service.ledger.recovery import LOST_SOURCE
from evenbid_service.ledger.rows import ADJUSTMENT, UNKNOWN, Measures
from evenbid_service.ledger.store import Store
from evenbid_service.reporting.bill_delay import bill_delay_s
from evenbid_service.reporting.report import build_report
from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading.spend_reports import SpendReport
from evenbid_solver.wording import listed

OVERTAKEN = "another run has just adjusted this day; run this again to see what remains"
CROSSED = "another run adjusted this day at the same moment; book the right report again with --book --force"
"""These two are found while booking, and `force` does not overrule them."""
CONFIRM_CURRENCY = "; if that is right, confirm it with --currency, and the doubt is settled"

_SHORTEST_DAY_S = 23 * 3600
_LAST_DAY = date.max.toordinal()
_MOST_CPM_RATIO, _MOST_SPEND_RATIO = 10, 30
"""Beyond these, a report is taken to be in another unit. Cents are a hundred times off."""


@dataclass
class Comparison:
    """One day of one campaign, or of all where the report does not tell them apart."""

    day: date
    campaign: str | None
    report: Measures
    books: Measures = field(default_factory=Measures)
    adjustments: dict[str, Measures] = field(default_factory=dict)
    """What each campaign's books lack."""
    doubts: list[str] = field(default_factory=list)
    """Every reason not to book the difference, since `force` overrules them all."""
    caution: str | None = None
    """Why it may have to be corrected later. It is booked all the same."""
    was_adjusted: bool = False
    """Whether an earlier run booked something on this day, perhaps from the same figure."""
    is_booked: bool = False
    posted: Measures = field(default_factory=Measures)
    """What this run posted. A refusal can come after some campaigns' shares."""

    @property
    def difference_nanos(self) -> int:
        return self.report.spent_nanos - self.books.spent_nanos


class Reconciliation:
    """Compares these `campaigns`. The books count each one's days in its own time zone."""

    def __init__(
        self,
        store: Store,
        report: SpendReport,
        exchange: str,
        campaigns: Sequence[ServedCampaign],
        now_s: float,
    ) -> None:
        self._exchange, self._now_s = exchange, now_s
        self._zones = {campaign.id: ZoneInfo(campaign.time_zone) for campaign in campaigns}
        self._bill_delay_s = bill_delay_s(store, max(each.notice_window_s for each in campaigns))
        self.has_impressions = "impressions" in report.columns
        self.notes: list[str] = []
        self._report_doubts = [doubt + CONFIRM_CURRENCY for doubt in report.currency_doubts]
        self.notes += report.currency_doubts
        self._cuts = [
            (now_s, "the day is not over, so the report may only be behind"),
            (min(report.saved_s, now_s), "the day was not over when the report was saved; export it again"),
        ]
        """Moments that the report does not cover, so that it may not lower the spend of their days."""
        reported = self._by_day(report)
        first, last = min(day for day, _ in reported), max(day for day, _ in reported)
        self._read_books(store, first, last)
        named = {campaign for _, campaign in reported}
        if None not in named and (others := sorted({id_ for _, id_ in self._books} - named)):
            self.notes.append(f"the report has no rows of {listed(others)}, which spent on this exchange too")
        in_books = {(day, None if None in named else id_) for day, id_ in self._books}
        keys = reported.keys() | {key for key in in_books if key[1] in named}
        self.days = [
            self._compared(*key, reported.get(key))
            for key in sorted(keys, key=lambda key: (key[0], key[1] or ""))
        ]

    def _by_day(self, report: SpendReport) -> dict[tuple[date, str | None], Measures]:
        rows = [row for row in report.rows if row.campaign is None or row.campaign in self._zones]
        strangers = sorted(
            {row.campaign for row in report.rows if row.campaign is not None} - self._zones.keys()
        )
        if not rows:
            raise EvenbidError(
                f"the report's campaigns are {listed(strangers)}, and the books' are "
                f"{listed(self._zones)}; to compare its daily totals, give --columns campaign="
            )
        if strangers:
            self.notes.append(f"left out the report's rows of {listed(strangers)}")
        moments = sorted({row.time_s for row in rows})
        is_daily = all(later - earlier >= _SHORTEST_DAY_S for earlier, later in pairwise(moments))
        if not (is_daily or report.is_in_no_zone):
            doubt = "the report's hours cover only part of the day; export a day more on each side"
            self._cuts += [(moments[0] - 1, doubt), (moments[-1] + 3600, doubt)]
        reported: defaultdict[tuple[date, str | None], Measures] = defaultdict(Measures)
        zones = sorted(set(self._zones.values()), key=str)
        if report.is_in_no_zone and set(map(str, zones)) != {"UTC"}:
            self.notes.append(
                "the report's days are taken to be the campaigns' own; if not, give --time-zone"
            )
        is_misaligned = False
        for row in rows:
            own = zones if row.campaign is None else [self._zones[row.campaign]]
            local = [
                datetime.fromtimestamp(row.time_s, UTC if report.is_in_no_zone else zone) for zone in own
            ]
            # A whole day of another zone goes with the day of the books that holds most of it.
            is_shifted = (
                is_daily and not report.is_in_no_zone and any(each.time() != time() for each in local)
            )
            is_misaligned |= is_shifted or len({each.date() for each in local}) > 1
            day = (local[0] + timedelta(hours=12 * is_shifted)).date()
            reported[day, row.campaign].add(
                Measures(row.nanos, impression_micros=round((row.impressions or 0) * MICROS))
            )
        if is_misaligned:
            doubt = "the report's days and the books' start at different hours; export it by hour"
            self._report_doubts.append(doubt)
        return reported

    def _read_books(self, store: Store, first: date, last: date) -> None:
        self._books: defaultdict[tuple[date, str], Measures] = defaultdict(Measures)
        self._charged: defaultdict[tuple[date, str], int] = defaultdict(int)
        self._lost_on = {
            campaign: date.fromordinal(row.day)
            for campaign, rows in store.spend_between(self._zones, first.toordinal(), _LAST_DAY).items()
            for row in sorted(rows, key=lambda row: row.day)
            if row.source == LOST_SOURCE
        }
        open_grants = [
            ((date.fromordinal(grant.day), statement.campaign), grant)
            for statement in store.statements()
            for grant in statement.grants
            if grant.open_nanos
            and grant.lapses_at_s + (0 if grant.is_reserved else grant.reserved_for_s) > self._now_s
        ]
        self._with_open_bids = {key for key, _ in open_grants}
        self._with_unbilled_wins = {key for key, grant in open_grants if grant.is_won}
        self._unlabelled: set[tuple[date, str]] = set()
        self._adjusted: dict[tuple[date, str], Measures] = {}
        others = set()
        rows = build_report(store, ["day", "campaign", "exchange", "source"], list(self._zones), first, last)
        for (day, campaign, exchange, source), measures in rows.items():
            key = date.fromisoformat(day), campaign
            if exchange == self._exchange:
                self._books[key].add(measures)
                if source == ADJUSTMENT:
                    self._adjusted[key] = measures
                else:
                    self._charged[key] += measures.spent_nanos
            elif exchange == UNKNOWN and measures.spent_nanos:
                self._unlabelled.add(key)
            elif measures.spent_nanos:
                others.add(exchange)
        if others and not self._books:
            self._report_doubts.append(
                f"the books have nothing of {self._exchange!r} in these days, "
                f"but have {listed(sorted(others))}"
            )

    def _compared(self, day: date, campaign: str | None, reported: Measures | None) -> Comparison:
        ids = [campaign] if campaign else list(self._zones)
        found = Comparison(day, campaign, reported or Measures())
        books = {id_: self._books[day, id_] for id_ in ids if (day, id_) in self._books}
        for measures in books.values():
            found.books.add(measures)
        if not self.has_impressions:
            found.report.impression_micros = found.books.impression_micros
        if found.difference_nanos or found.report.impression_micros != found.books.impression_micros:
            weights = self._weights(day, ids)
            nanos = _shared_out(found.report.spent_nanos, weights)
            counts = {id_: max(each.impression_micros, 0) for id_, each in books.items()}
            micros = _shared_out(
                found.report.impression_micros, counts if any(counts.values()) else weights, MICROS
            )
            for id_ in sorted(nanos.keys() | books.keys()):
                lack = Measures(nanos.get(id_, 0), impression_micros=micros.get(id_, 0))
                lack.add(books.get(id_, Measures()), -1)
                lack.impression_micros *= self.has_impressions
                if lack.spent_nanos or lack.impression_micros:
                    found.adjustments[id_] = lack
            found.was_adjusted = any((day, id_) in self._adjusted for id_ in found.adjustments)
            found.doubts = list(dict.fromkeys(self._doubts(found, ids, reported is not None)))
            if any(self._awaits_bills(day, id_) for id_ in ids):
                found.caution = (
                    "a bill that is still on its way would count twice. Run this again once the day's bids "
                    f"have closed and it has been over for {self._bill_delay_s / 3600:.0f} hours"
                )
        return found

    def _weights(self, day: date, ids: list[str]) -> dict[str, int]:
        """Campaigns share a day's total as they were charged that day, or else over the report's days."""
        if len(ids) == 1:
            return {ids[0]: 1}
        for days in ({day}, {each for each, _ in self._charged}):
            weights = {id_: sum(self._charged.get((each, id_), 0) for each in days) for id_ in ids}
            if any(weights.values()):
                return {id_: weight for id_, weight in weights.items() if weight}
        return {}

    def _doubts(self, found: Comparison, ids: list[str], is_in_report: bool) -> Iterator[str]:
        report, books = found.report, found.books
        yield from self._report_doubts
        if not found.adjustments:
            yield "no campaign was charged on this exchange, so say whose it is with --campaign"
        if not is_in_report:
            yield "the report has no row for the day"
        lost_on = max(self._lost_on.get(id_, date.min) for id_ in ids)
        if found.day <= lost_on and found.difference_nanos > 0:
            yield f"this may be spend that the ledger lost, and charged again on {lost_on} as {LOST_SOURCE}"
        if any((found.day, id_) in self._unlabelled for id_ in ids):
            yield "some of the day's spend was booked before the ledger kept exchanges apart"
        if report.spent_nanos and books.spent_nanos > 0:
            ratio, most = report.spent_nanos / books.spent_nanos, _MOST_SPEND_RATIO
            if self.has_impressions and report.impression_micros and books.impression_micros:
                ratio, most = ratio * books.impression_micros / report.impression_micros, _MOST_CPM_RATIO
            if not 1 / most < ratio < most:
                yield "the report is on another scale than the books; check --spend-unit and --columns"
        if found.difference_nanos < 0:
            for moment_s, doubt in self._cuts:
                if any(datetime.fromtimestamp(moment_s, self._zones[id_]).date() == found.day for id_ in ids):
                    yield doubt
        if found.difference_nanos > 0 and any((found.day, id_) in self._with_unbilled_wins for id_ in ids):
            yield "won bids are held until their bills, which would then count twice; run this again later"

    def _awaits_bills(self, day: date, campaign: str) -> bool:
        first_open_day = datetime.fromtimestamp(
            self._now_s - self._bill_delay_s, self._zones[campaign]
        ).date()
        return day >= first_open_day or (day, campaign) in self._with_open_bids

    def book(self, store: Store, force: bool) -> None:
        """A day's figure is booked once, even if the books have moved since. `force` overrules that too."""
        for found in self.days:
            if not found.adjustments or (found.doubts and not force):
                continue
            # Those that can have had this figure go first, so that a refusal mostly comes before any change.
            for id_ in sorted(found.adjustments, key=lambda id_: (found.day, id_) not in self._adjusted):
                refusal = self._post(store, found, id_, force)
                found.doubts = [refusal] if refusal else []
                if refusal:
                    break
            found.is_booked = not found.doubts

    def _post(self, store: Store, found: Comparison, campaign: str, force: bool) -> str | None:
        """Why it was refused, or may be wrong.

        Runs that force one figure try the same keys in the same order. So the one that comes second to a key
        finds it taken, reads the books again, and sees the other's adjustment. Runs with two figures share
        no key, and see each other only afterwards.
        """
        lack, day = found.adjustments[campaign], found.day

        def since_read() -> Measures:
            rows = build_report(store, ["exchange", "source"], [campaign], day, day)
            since = rows.get((self._exchange, ADJUSTMENT), Measures())
            since.add(self._adjusted.get((day, campaign), Measures()), -1)
            return since

        micros = found.report.impression_micros if self.has_impressions else 0
        figure = f"{self._exchange} {day} {found.report.spent_nanos} {micros}"
        amounts = lack.spent_nanos, lack.impression_micros / MICROS
        for turn in count() if force else (0,):  # It ends at the first key that no earlier run has used.
            if since_read() != Measures():
                return OVERTAKEN
            key = f"{figure} again {turn}" if turn else figure
            if adjust(store, campaign, key, *amounts, day.toordinal(), self._exchange, self._now_s):
                posted = Measures(lack.spent_nanos, impression_micros=lack.impression_micros)
                found.posted.add(posted)
                return None if since_read() == posted else CROSSED
        return "this figure was booked before, and the books have moved since"


def _shared_out(total: int, weights: Mapping[str, int], step: int = 1) -> dict[str, int]:
    """Whole steps in proportion to the weights, which add up to the total exactly."""
    shares, reached, given, whole = {}, 0, 0, sum(weights.values())
    for id_, weight in sorted(weights.items()):
        reached += weight
        due = total if reached == whole else total * reached // whole // step * step
        shares[id_], given = due - given, due
    return shares
