"""The ledger's promise on real processes: a run through faults, then the worst case.

Two services of two workers share one ledger. While an exchange repeats, delays and reorders its notices,
workers and services are killed and frozen, the store is killed (Redis) or locked (SQLite), and an operator
changes the secret, renames the exchange, starts on an old file or the wrong ledger, and takes a backup. Each
campaign in turn bids as high as it may until its budget is gone, so some limit is always close.

Run: python -m benchmarks.faults [--store sqlite | sentinel] [--auctions 200000]
"""

import argparse
import asyncio
import sys
import tempfile
import time
from contextlib import ExitStack
from random import Random

import uvloop

from benchmarks.deployment import STORES, Deployment
from benchmarks.exchange import Exchange
from evenbid_service.ledger.arithmetic import faults

CAMPAIGNS = 10
CALLERS = 12
# A bid of 1 CPM costs 297,000 nanos on average, so a campaign runs out two thirds through its turn.
BUDGET_NANOS_PER_AUCTION = 200_000
UNANSWERED = {"no_answer", "ledger_unavailable", "grant_pending", "overloaded"}


def campaign_toml(name, budget_nanos, window_s, rate=0.001):
    return f"""
        [[campaign]]
        id = "{name}"
        budget = {budget_nanos / 10**9}
        duration = "1h"
        notice_window = "{window_s}s"
        max_bid = 1.0
        learn = false
        [[campaign.source]]
        id = "web"
        rate = {rate}
        price = {{ law = "exponential", mean = 0.5 }}
        match = {{ domains = ["{name}.example"] }}
        [[campaign.creative]]
        id = "banner"
        format = "banner"
        width = 300
        height = 250
        markup = "<p>Sale</p>"
        adomain = ["example.com"]
    """


CRASHES = ["kill_worker", "stop_store", "kill_service", "freeze_service", "kill_service_with_a_spool"]
OPERATIONS = [
    "change_secret",
    "rename_exchange",
    "start_on_an_old_file",
    "garble_prices",
    "back_up",
    "start_on_the_wrong_ledger",
]


async def trade(deployment, auctions, planned_faults, longest_delay_s):
    """Faults are spread evenly over the auctions that get an answer, and trade goes on through each."""
    exchange = Exchange([service.port for service in deployment.services], 1, longest_delay_s)
    deployment.exchange = exchange
    answered, finished, choice = 0, False, Random(2)
    allowed = auctions / (len(planned_faults) + 1)

    async def call_auctions():
        nonlocal answered
        while not (finished and answered >= auctions):
            turn = min(answered * CAMPAIGNS // auctions, CAMPAIGNS - 1)
            index = turn if choice.random() < 0.9 else choice.randint(0, turn)
            reply = await exchange.auction(f"c{index}")
            answered += reply not in UNANSWERED
            if reply in UNANSWERED or answered > allowed:
                await asyncio.sleep(0.02 if answered <= allowed else 0.25)

    callers = [asyncio.create_task(call_auctions()) for _ in range(CALLERS)]
    share = allowed
    for index, fault in enumerate(planned_faults):
        async with asyncio.timeout(600):
            while answered < (index + 1) * share:
                await asyncio.sleep(0.01)
        allowed += share
        await asyncio.to_thread(deployment.inflict, fault, index)
    finished, allowed = True, float("inf")
    async with asyncio.timeout(600):
        await asyncio.gather(*callers)
        await asyncio.gather(*exchange.sending)
    exchange.close()
    return exchange


async def win_everything_in_silence(deployment):
    """Every bid wins at its own price, and no notice is sent until bidding has stopped."""
    exchange = Exchange([service.port for service in deployment.services], 3, 0)
    exchange.id = deployment.exchange.id
    bids, last_bid_s = [], time.monotonic()

    async def call_auctions():
        nonlocal last_bid_s
        refusals = 0
        while refusals < 20 or time.monotonic() < last_bid_s + 2:
            bid_nanos, urls = await exchange.ask("worst")
            if bid_nanos:
                refusals, last_bid_s = 0, time.monotonic()
                bids.append((urls["win"], bid_nanos, last_bid_s))
            else:
                refusals += urls not in UNANSWERED
                await asyncio.sleep(0.02)

    async with asyncio.timeout(600):
        await asyncio.gather(*(call_auctions() for _ in range(CALLERS)))
        for url, bid_nanos, began_s in bids:
            exchange.book("worst", bid_nanos)
            exchange.send(url, bid_nanos, began_s)
        await asyncio.gather(*exchange.sending)
    exchange.close()
    return exchange


def audit(exchange, statements, budget_nanos):
    """Everything that is wrong, by the exchange's books."""
    wrong = [
        f"{len(replies)} replies of {status}: {replies[0]}"
        for status, replies in exchange.wrong_replies.items()
    ]
    for name, statement in statements.items():
        book = statement.book
        wrong += faults(statement)
        if (book.spent_nanos, book.wins) != (exchange.billed_nanos[name], exchange.wins[name]):
            wrong.append(
                f"{name}: billed {exchange.billed_nanos[name]} for {exchange.wins[name]} wins, but {book}"
            )
        if not book.spent_nanos <= book.limit_nanos == budget_nanos or book.late:
            wrong.append(f"{name}: over its budget, or has late wins: {book}")
        if book.estimated != exchange.unpriced_wins[name]:
            wrong.append(f"{name}: {exchange.unpriced_wins[name]} wins had no readable price, but {book}")
    return wrong


def describe(title, exchange, statements):
    books = [statement.book for statement in statements.values()]
    shares = [book.spent_nanos / book.limit_nanos for book in books]
    print(title)
    print(f"  replies: {dict(exchange.replies.most_common())}")
    print(f"  notices: {dict(exchange.notice_outcomes.most_common())}")
    print(f"  slowest notice: {exchange.slowest_notice_s:.1f} s after its bid")
    print(f"  exchange: {exchange.billed_nanos.total():,} nanos for {exchange.wins.total():,} wins")
    spent_nanos, wins = sum(book.spent_nanos for book in books), sum(book.wins for book in books)
    print(f"  ledger:   {spent_nanos:,} nanos for {wins:,} wins")
    print(f"  wins with no readable price, and so booked at their bid: {exchange.unpriced_wins.total():,}")
    print(f"  share of each budget spent: {min(shares):.4%} to {max(shares):.4%}", flush=True)


def run(folder, store, auctions, planned_faults, window_s, longest_delay_s):
    """Gives the faults found, the exchange of the fault run, and each campaign's statement."""
    budget_nanos = auctions // CAMPAIGNS * BUDGET_NANOS_PER_AUCTION

    def campaigns(nanos, *more):
        names = [*(f"c{index}" for index in range(CAMPAIGNS)), *more]
        worst = campaign_toml("worst", nanos, 3600, rate=auctions / CAMPAIGNS / 3600)
        return worst + "".join(campaign_toml(name, nanos, window_s) for name in names)

    with ExitStack() as exits:
        deployment = Deployment(
            folder, campaigns(2 * budget_nanos, "removed"), campaigns(budget_nanos), store, exits
        )
        exchange = uvloop.run(trade(deployment, auctions, planned_faults, longest_delay_s))
        silent = uvloop.run(win_everything_in_silence(deployment))
        statements = deployment.settled_books()
    worst, removed = {"worst": statements.pop("worst")}, statements.pop("removed")
    describe(f"Fault run on {store}, window {window_s} s, {dict(deployment.done)}", exchange, statements)
    describe("Worst case", silent, worst)
    wrong = deployment.wrong + audit(exchange, statements, budget_nanos) + audit(silent, worst, budget_nanos)
    if removed.book.active:
        wrong.append("a campaign that was removed from the file is active")
    if silent.billed_nanos.total() < 0.8 * budget_nanos:
        wrong.append("in the worst case, less than 80% of the budget was bid")
    return wrong, exchange, statements


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--store", choices=STORES, default="redis")
    parser.add_argument("--auctions", type=int, default=200_000)
    parser.add_argument("--rounds", type=int, default=2, help="how often each fault comes")
    options = parser.parse_args()
    planned_faults = (
        CRASHES + OPERATIONS + ["fail_over", "fail_over"] * (options.store == "sentinel")
    ) * options.rounds
    with tempfile.TemporaryDirectory() as folder:
        wrong, *_ = run(folder, options.store, options.auctions, planned_faults, 60, longest_delay_s=5.0)
    print(*wrong or ["The ledger equals the exchange's books, and every limit held."], sep="\n")
    sys.exit(bool(wrong))


if __name__ == "__main__":
    main()
