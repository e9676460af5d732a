"""The CPU time of a report on a month of 1,000 campaigns, up to its JSON, on each store.

Each campaign's day has two sources, each with two exchanges, and those with two sites each.

Run: python -m benchmarks.reports
"""

import tempfile
from contextlib import closing, nullcontext
from itertools import product
from pathlib import Path

import msgspec

from benchmarks.ledger import Meter
from evenbid_service.ledger import CampaignRecord, DaySpend, open_store
from evenbid_service.ledger.records import Book, Statement
from evenbid_service.ledger.rows import LEVELS, DayRows, Measures, row_keys
from evenbid_service.reporting.formats import as_document
from evenbid_service.reporting.report import build_report
from tests.ledger.books import DAY, LABELS
from tests.redis_server import RedisServer

CAMPAIGNS, DAYS, SOURCES = 1000, range(DAY, DAY + 30), ("app", "web")


def measures(wins):
    return Measures(wins * 1_234_567, wins, 0, wins // 500, wins * 10**6)


def books():
    rows = {level: {} for level in LEVELS}
    for source, exchange, site in product(SOURCES, "ab", ("a.example", "b.example")):
        for level, keys in row_keys(LABELS._replace(exchange=exchange, site=site), source).items():
            rows[level].setdefault(keys[0], Measures()).add(measures(1000))
    each = measures(4000)
    days = [DaySpend(day, source, each.spent_nanos, each.wins, 0, each) for day in DAYS for source in SOURCES]
    for name in map("campaign-{}".format, range(CAMPAIGNS)):
        yield Statement(name, Book(), [], days)
        yield CampaignRecord(name, 1, "{}", 10**15)
        yield from (DayRows(name, day, level, rows[level]) for day in DAYS for level in LEVELS)


def main():
    for kind in ("SQLite", "Redis"):
        with (
            tempfile.TemporaryDirectory() as folder,
            RedisServer(Path(folder, "redis"), appendonly="no")
            if kind == "Redis"
            else nullcontext() as redis,
            closing(open_store(redis and redis.url, Path(folder), accept_unsafe=True)) as store,
        ):
            store.load(books())
            print(kind)
            for by in (["day"], ["campaign", "day"], ["exchange"], ["site"]):
                times_s = []
                for _ in range(2):
                    meter = Meter(redis)
                    document = as_document(build_report(store, by, None, DAYS[0], DAYS[-1]), by, "USD")
                    msgspec.json.encode(document)
                    times_s.append(sum(meter.used()[1:3]))
                assert document["total"]["wins"] == CAMPAIGNS * len(DAYS) * 8000
                print(f"  by {','.join(by):14}{len(document['rows']):7,} rows {min(times_s):5.2f} s")


if __name__ == "__main__":
    main()
