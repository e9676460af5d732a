"""Whether the rows of reports add up to their days."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import date

from evenbid_service.ledger.records import DaySpend
from evenbid_service.ledger.rows import KEY_FIELDS, LEVELS, OTHER, DayRows, Level, Measures, split_key
from evenbid_service.ledger.store import Store


class RowSums:
    """Takes rows, and then says what their days have that they lack."""

    def __init__(self) -> None:
        self._sums: defaultdict[tuple[str, int, Level, str], Measures] = defaultdict(Measures)

    def add(self, day: DayRows) -> None:
        for key, measures in day.rows.items():
            self._sums[day.campaign, day.day, day.level, split_key(key, day.level)[-1]].add(measures)

    def remainders(self, campaign_id: str, days: Iterable[DaySpend]) -> Iterator[DayRows]:
        """Each as a row with no labels but its source."""
        for day in days:
            for level in LEVELS:
                rest = Measures()
                rest.add(day.itemized or Measures())
                rest.add(self._sums.pop((campaign_id, day.day, level, day.source), Measures()), -1)
                if rest != Measures():
                    key = "\t".join([OTHER] * (len(KEY_FIELDS[level]) - 1) + [day.source])
                    yield DayRows(campaign_id, day.day, level, {key: rest})


def without_remainders(day: DayRows) -> DayRows:
    """Only a remainder has `(other)` for its exchange."""
    rows = {key: measures for key, measures in day.rows.items() if not key.startswith(f"{OTHER}\t")}
    return DayRows(day.campaign, day.day, day.level, rows)


def all_rows(store: Store, campaign_id: str) -> Iterator[DayRows]:
    days = store.spend_by_day(campaign_id)
    for level in LEVELS:
        yield from store.report_rows(level, {(campaign_id, day.day): None for day in days if day.itemized})


def row_faults(store: Store, campaign_id: str, days: list[DaySpend]) -> list[str]:
    """A day that has changed since `days` were read is passed over, as rows are not read at one instant."""
    sums = RowSums()
    for rows in all_rows(store, campaign_id):
        sums.add(rows)
    now = {(day.day, day.source): day for day in store.spend_by_day(campaign_id)}
    settled = [day for day in days if now.get((day.day, day.source)) == day]
    wrong = sorted({rest.day for rest in sums.remainders(campaign_id, settled)})
    return [f"the rows of the reports for {date.fromordinal(day)} don't add up to that day" for day in wrong]
