"""The text of `/metrics`. It is made a little at a time, so that bids are answered in between."""

import asyncio
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import suppress
from itertools import accumulate, chain, islice
from pathlib import Path

from prometheus_client.utils import floatToGoString

from evenbid_service.campaigns.live import LiveCampaign
from evenbid_service.campaigns.status import state_of, target_spent
from evenbid_service.ledger import Balance, StoreUnavailable
from evenbid_service.reasons import LossReason
from evenbid_service.runtime import Runtime
from evenbid_service.telemetry import layout
from evenbid_service.telemetry.adjustments import read_adjustments
from evenbid_service.telemetry.losses import loss_totals
from evenbid_service.telemetry.rivals import rival_totals
from evenbid_service.tokens import ALL_KINDS
from evenbid_solver.model.money import to_amount

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_LINES_A_TURN = 24
_BALANCES_A_CALL = 32

Series = Iterable[tuple[dict[str, str], float]]
Lines = Iterator[str]


async def scrape(runtime: Runtime) -> bytes:
    run_dir = runtime.setup.run_dir
    campaigns = {
        id_: live for id_, live in runtime.campaigns.by_id.items() if live.stored.status != "archived"
    }
    balances: dict[str, Balance] = {}
    ids, store = list(campaigns), runtime.store
    for start in range(0, len(ids), _BALANCES_A_CALL):
        if runtime.trouble:
            break
        with suppress(StoreUnavailable):
            some = ids[start : start + _BALANCES_A_CALL]
            balances |= (await asyncio.to_thread(store.read_available, store.balances, some))[0]
    lines = chain(
        *_service_families(await asyncio.to_thread(layout.service_totals, run_dir), runtime),
        *_funnel_families(await asyncio.to_thread(layout.campaign_totals, run_dir), ids),
        _losses(await asyncio.to_thread(lambda: list(loss_totals(run_dir))), campaigns),
        *await asyncio.to_thread(lambda: list(_competition_families(run_dir, campaigns))),
        *_book_families(campaigns, balances, runtime.clock()),
    )
    parts = []
    while part := "".join(islice(lines, _LINES_A_TURN)):
        parts.append(part)
        await asyncio.sleep(0)
    return "".join(parts).encode()


def _samples(name: str, series: Series) -> Lines:
    """`generate_latest` takes several times as long, as it checks every name of every sample."""
    for labels, value in series:
        pairs = ",".join([f'{key}="{_escaped(text)}"' for key, text in sorted(labels.items())])
        number = floatToGoString(value)  # type: ignore[no-untyped-call]
        yield f"evenbid_{name}{{{pairs}}} {number}\n" if pairs else f"evenbid_{name} {number}\n"


def _escaped(text: str) -> str:
    return text.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")


def _header(name: str, kind: str, help_: str) -> str:
    return f"# HELP evenbid_{name} {help_}\n# TYPE evenbid_{name} {kind}\n"


def _counter(name: str, help_: str, series: Series) -> Lines:
    yield _header(f"{name}_total", "counter", help_)
    yield from _samples(f"{name}_total", series)


def _gauge(name: str, help_: str, series: Series) -> Lines:
    yield _header(name, "gauge", help_)
    yield from _samples(name, series)


def _service_families(rows: layout.Totals, runtime: Runtime) -> Iterator[Lines]:
    yield _counter(
        "requests",
        "Replies on the bid and notice routes.",
        (
            ({"route": route, "status": str(status)}, rows[route][column])
            for route in layout.ROUTES
            for status, column in layout.STATUS_COLUMN.items()
        ),
    )
    yield _latencies(rows)
    yield _counter(
        "no_bids",
        "Requests answered with no bid, by the reason sent.",
        (({"reason": why}, rows[layout.NO_BIDS_ROW][column]) for why, column in layout.NO_BID_COLUMN.items()),
    )
    yield _counter(
        "notices",
        "Notices, by what became of them.",
        (
            ({"kind": kind, "outcome": outcome}, rows[kind][column])
            for kind in ALL_KINDS
            for outcome, column in layout.OUTCOME_COLUMN.items()
        ),
    )
    yield _gauge("ledger_up", "1 if the ledger grants money and takes notices.", [({}, not runtime.trouble)])
    overdue_s = runtime.event_log.overdue_s() if runtime.event_log else 0.0
    yield _gauge(
        "event_log_overdue_seconds",
        "How late the event log's next write is; 0 if it is off.",
        [({}, overdue_s)],
    )


def _latencies(rows: layout.Totals) -> Lines:
    name, bounds = "request_duration_seconds", (*map(repr, layout.BUCKETS_S), "+Inf")
    yield _header(name, "histogram", "From a request's last byte to its reply.")
    for route in layout.ROUTES:
        labels, cumulative = {"route": route}, list(accumulate(rows[route][: layout.LATENCY_NS_COLUMN]))
        yield from _samples(
            f"{name}_bucket", zip([labels | {"le": bound} for bound in bounds], cumulative, strict=True)
        )
        yield from _samples(f"{name}_count", [(labels, cumulative[-1])])
        yield from _samples(f"{name}_sum", [(labels, rows[route][layout.LATENCY_NS_COLUMN] / 1e9)])


def _funnel_families(rows: layout.Totals, ids: list[str]) -> Iterator[Lines]:
    def series(label: str, columns: dict[str, int], *, zeros: bool) -> Series:
        for campaign_id in ids:
            counts = rows[campaign_id].tolist()
            for value, column in columns.items():
                if zeros or counts[column]:
                    yield {"campaign": campaign_id, label: value}, counts[column]

    yield _counter(
        "bids", "Bids, by the policy that priced them.", series("policy", layout.BID_COLUMN, zeros=True)
    )
    yield _counter(
        "campaign_no_bids",
        "Auctions that matched a campaign and drew no bid from it.",
        series("reason", layout.NO_BID_COLUMN, zeros=False),
    )


def _losses(counts: list[tuple[str, str, str, LossReason, float]], shown: Container[str]) -> Lines:
    series = (
        ({"campaign": campaign, "exchange": exchange, "creative": creative, "reason": reason}, count)
        for campaign, exchange, creative, reason, count in counts
        if campaign in shown
    )
    return _counter("campaign_losses", "Bids that lost, by the reason that the exchange gave.", series)


def _competition_families(run_dir: Path, shown: Container[str]) -> Iterator[Lines]:
    lost = (
        ({"campaign": campaign, "rival": rival}, count)
        for (campaign, rival), count in rival_totals(run_dir).items()
        if campaign in shown
    )
    yield _counter("campaign_lost_to", "Auctions that went to another of your campaigns.", lost)
    adjusted = [
        ({"campaign": id_}, each) for id_, each in read_adjustments([run_dir]).items() if id_ in shown
    ]
    yield _gauge(
        "campaign_lift",
        "The factor on its willingness to pay, for the auctions that other campaigns take.",
        ((labels, each.lift) for labels, each in adjusted),
    )
    yield _gauge(
        "campaign_spend_correction",
        "The factor on its willingness to pay, for spending off its model's plan.",
        ((labels, each.correction) for labels, each in adjusted),
    )


def _book_families(
    campaigns: dict[str, LiveCampaign], balances: dict[str, Balance], now_s: float
) -> Iterator[Lines]:
    def each(read: Callable[[LiveCampaign, Balance], float]) -> Series:
        return (({"campaign": id_}, read(campaigns[id_], balance)) for id_, balance in balances.items())

    yield _gauge(
        "campaign_active",
        "1 if the campaign is in flight, open, not paused and has budget left.",
        each(lambda live, balance: state_of(live.stored, live.schedule, balance, now_s) == "active"),
    )
    yield _gauge(
        "campaign_table_missing",
        "1 while the fluid formula stands in for a missing, stale or damaged table.",
        each(lambda live, _: live.policy.table_missing),
    )
    yield _gauge("campaign_budget", "In currency units.", each(lambda live, _: live.definition.budget))
    yield _gauge(
        "campaign_target_spent",
        "What even spending would have spent by now.",
        each(lambda live, _: target_spent(live.stored, live.schedule, now_s)),
    )
    yield _gauge("campaign_spent", "Charged so far.", each(lambda _, books: to_amount(books.spent_nanos)))
    yield _gauge(
        "campaign_held", "Set aside for open bids.", each(lambda _, books: to_amount(books.held_nanos))
    )
    yield _gauge(
        "campaign_reserved",
        "The prices of open bids that are past their full_hold.",
        each(lambda _, books: to_amount(books.reserved_nanos)),
    )
    yield _gauge(
        "campaign_awaiting_bill",
        "The part of the held money that is for won bids.",
        each(lambda _, books: to_amount(books.awaiting_bill_nanos)),
    )
    yield _gauge(
        "campaign_conversions_to_come",
        "Those still expected of the wins so far.",
        each(lambda live, _: live.conversions.outlook.to_come),
    )
    yield _counter(
        "campaign_late_conversions",
        "Conversions that came after conversion_window.",
        each(lambda _, books: books.late_conversions),
    )
    yield _counter("campaign_wins", "Wins charged.", each(lambda _, books: books.wins))
    yield _counter(
        "campaign_late_wins", "Wins charged after their window.", each(lambda _, books: books.late)
    )
    yield _gauge(
        "campaign_estimated_wins",
        "Wins charged at their bid, as no price could be read.",
        each(lambda _, books: books.estimated),
    )
    yield _gauge(
        "campaign_adjusted",
        "Spend booked from exchanges' reports.",
        each(lambda _, books: to_amount(books.adjusted_nanos)),
    )
    yield _counter("campaign_clicks", "Clicks, once a bid.", each(lambda _, books: books.clicks))
    yield _counter("campaign_conversions", "Conversions recorded.", each(lambda _, books: books.conversions))
