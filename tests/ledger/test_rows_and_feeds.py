"""What a step writes beside the totals, on both stores."""

import pytest

from evenbid_service.ledger import Result, feeds
from evenbid_service.ledger.adjustments import adjust
from evenbid_service.ledger.backup import export_books, import_books
from evenbid_service.ledger.feeds import EVENTS_KEPT_S, Exposure
from evenbid_service.ledger.row_sums import row_faults
from evenbid_service.ledger.rows import ROOM, Measures
from evenbid_service.reporting.report import build_report, total_of
from evenbid_solver.errors import EvenbidError
from tests.ledger.books import DAY, LABELS, balance, bid, bid_on, grant, money, notice, put, step, tell


def spent_by(store, *by, **where):
    return {key: row.spent_nanos for key, row in build_report(store, by, **where).items()}


def test_endless_names_fill_a_bounded_number_of_rows_that_still_add_up(store):
    put(store, 10**6)
    grant_id = grant(store, 10**6)
    bids = [
        bid_on(grant_id, 10, labels=LABELS._replace(site=f"{index}.example", deal=str(max(index, ROOM + 9))))
        for index in range(2 * ROOM + 100)
    ]
    step(store, notices=[notice(placed, "win", 5) for placed in bids])
    step(store, notices=[notice(placed, "billing", 2) for placed in (bids[0], bids[ROOM], bids[-1])])
    sites, deals = spent_by(store, "site"), spent_by(store, "deal")
    assert (len(sites), sites["0.example",], sites["(other)",]) == (ROOM + 1, 2, 5 * (ROOM + 100) - 6)
    assert (len(deals), deals["(other)",]) == (ROOM + 1, 5 * 91 - 3)
    assert len(spent_by(store, "site", "deal")) == 2 * ROOM + 1
    assert spent_by(store, "exchange", "creative") == {("x", "banner"): money(store)[0]}


def test_an_adjustment_counts_once_against_its_day_and_the_budget(store, clock):
    put(store, 100, daily_limit_nanos=60)
    tell(store, bid(store, 20, labels=LABELS))
    assert [adjust(store, "c", "lost", 50, 2.5, DAY - 1, "x", clock.now_s) for _ in range(2)] == [True, False]
    assert [bool(grant(store, 11, day=DAY - 1)), bool(grant(store, 31))] == [False, False]
    clock.now_s += 400 * 86400
    store.expire()
    assert not adjust(store, "c", "lost", 50, 2.5, DAY - 1, "x", clock.now_s)
    assert adjust(store, "c", "credit", -5, 0, DAY, "y", clock.now_s)
    assert spent_by(store, "exchange", "source") == {
        ("x", "(adjustment)"): 50,
        ("x", "web"): 20,
        ("y", "(adjustment)"): -5,
    }
    assert spent_by(store, "campaign", first_day=DAY, last_day=DAY) == {("c",): 15}
    assert (balance(store).adjusted_nanos, balance(store).impressions, balance(store).wins) == (45, 3.5, 1)
    assert adjust(store, "c", "past the budget", 200, 0, DAY, "x", clock.now_s)
    with pytest.raises(EvenbidError, match="at most"):
        adjust(store, "c", "huge", 10**30, 0, DAY, "x", clock.now_s)


def test_events_add_up_to_the_books_and_are_read_once(store):
    put(store, 1000), put(store, 1000, "quiet")
    placed = bid(store, 100, labels=LABELS, feeds_event=True)
    for kind, price in (
        ("win", 40),
        ("billing", 30),
        ("click", None),
        ("conversion", None),
        ("loss", None),
    ) * 2:
        tell(store, placed, kind, price)
    first = store.read_feed("events", {"c": None, "quiet": None}, 3)
    rest = store.read_feed("events", {"c": first["c"].cursor}, 3)["c"]
    events = first["c"].entries + rest.entries
    assert [event.kind for event in events] == ["win", "reprice", "click", "conversion"]
    assert total_of(dict(enumerate(event.totals for event in events))) == Measures(30, 1, 1, 1, 10**6)
    assert (list(first), rest.missed, store.read_feed("events", {"c": rest.cursor}, 3)) == (["c"], 0, {})


def test_a_user_is_fed_once_a_win_and_forgotten_with_the_cap(store, clock):
    put(store, 1000)
    placed = bid(store, 10, user=2**64 - 1, user_keep_s=3600, charge_on_win=False)
    for kind in ("win", "billing", "win"):
        tell(store, placed, kind)
    tell(store, bid(store, 10))
    clock.now_s += 3599
    store.expire()
    page = store.read_feed("exposures", {"c": None}, 10)["c"]
    assert page.entries == [Exposure(2**64 - 1, placed.bid_id, placed.bid_at_s)]
    clock.now_s += 60
    store.expire()
    assert store.read_feed("exposures", {"c": None}, 10) == store.read_feed("events", {"c": None}, 10) == {}


def test_a_follower_is_told_how_much_it_missed(store, clock, monkeypatch):
    monkeypatch.setitem(feeds.LONGEST, "events", 3)
    put(store, 1000)

    def win(times):
        for _ in range(times):
            tell(store, bid(store, 1, feeds_event=True))
        clock.now_s += 60
        store.expire()

    win(1)
    cursor = store.read_feed("events", {"c": None}, 10)["c"].cursor
    win(5)
    assert store.read_feed("events", {"c": cursor}, 10)["c"].missed == 2
    clock.now_s += EVENTS_KEPT_S
    win(1)
    page = store.read_feed("events", {"c": cursor}, 10)["c"]
    assert (len(page.entries), page.missed) == (1, 5)


@pytest.mark.parametrize(("old", "new"), [("sqlite", "cluster"), ("redis", "sqlite")])
def test_rows_move_with_the_books_even_if_wins_come_during_the_export(empty_store, tmp_path, clock, old, new):
    with empty_store(old, clock=clock) as source, empty_store(new, clock=clock) as target:
        put(source, 1000)
        tell(source, bid(source, 10, labels=LABELS._replace(site='"é\\')))
        won = bid(source, 20, labels=LABELS, charge_on_win=False, billing_window_s=7200)
        tell(source, won)
        adjust(source, "c", "key", 7, 0, DAY, "x", clock.now_s)
        statements = source.statements
        source.statements = lambda: (tell(source, bid(source, 3, labels=LABELS)), statements())[1]
        export_books(source, tmp_path / "books")
        source.statements = statements
        import_books(target, tmp_path / "books")
        assert not adjust(target, "c", "key", 7, 0, DAY, "x", clock.now_s)
        assert tell(target, won, "billing").result is Result.CHARGED
        sites = {('"é\\',): 10, ("(adjustment)",): 7, ("(other)",): 3, ("a.example",): 20}
        assert (spent_by(target, "site"), money(target)) == (sites, (40, 0))


def test_rows_that_do_not_add_up_are_a_fault(store):
    put(store, 100)
    tell(store, bid(store, 10, labels=LABELS))
    days, report_rows = store.spend_by_day("c"), store.report_rows
    store.report_rows = lambda level, days: report_rows("rows", days) if level == "rows" else ()
    assert "don't add up" in row_faults(store, "c", days)[0]
    store.report_rows = report_rows
