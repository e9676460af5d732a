"""`evenbid ledger`: check, back up, move and repair the books."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from evenbid_service.cli.options import DEFAULT_STATE_DIR, JsonFlag, StateDir
from evenbid_service.console import print_json, stdout, warn
from evenbid_solver.errors import EvenbidError
from evenbid_solver.model.money import format_nanos, to_amount

if TYPE_CHECKING:
    from evenbid_service.ledger.records import Statement
    from evenbid_service.ledger.recovery import GuardedStore

app = typer.Typer(no_args_is_help=True, help="Check, back up, move and repair the books.")

LedgerUrl = Annotated[
    str | None,
    typer.Option(
        "--ledger",
        metavar="URL",
        envvar="EVENBID_LEDGER",
        help="redis://HOST:PORT (rediss:// for TLS), redis+sentinel://HOST:PORT/NAME or sqlite:///FILE. "
        "Without it, the SQLite ledger in the state folder.",
    ),
]
AcceptUnsafe = Annotated[
    bool,
    typer.Option(
        "--accept-unsafe-ledger", help="Use a Redis whose persistence or eviction settings can lose money."
    ),
]
ForgetSpend = Annotated[bool, typer.Option("--forget-spend", help="Let the lost spend be spent again.")]


@app.command()
def verify(ledger: LedgerUrl = None, state: StateDir = DEFAULT_STATE_DIR, json: JsonFlag = False) -> None:
    """Check that the books add up and keep to their limits. Exits with 1 if they don't."""
    from evenbid_service.ledger.arithmetic import faults
    from evenbid_service.ledger.recovery import objection
    from evenbid_service.ledger.row_sums import row_faults

    with existing_store(ledger, state) as store:
        halted = store.halted()
        if reason := objection(store):
            warn(reason)
        checked = {
            each.campaign: (each, faults(each) + row_faults(store, each.campaign, each.days))
            for each in store.statements()
        }
        held = {name: balance.held_nanos for name, balance in store.balances(checked).items()}
        lost = store.lost_spend()
    sound = not halted and not any(found for _, found in checked.values())
    spooled = _spooled(state)
    if json:
        campaigns = {
            name: {**_figures(statement), "held": to_amount(held[name]), "faults": found}
            for name, (statement, found) in checked.items()
        }
        lost_spend = {name: to_amount(nanos) for name, nanos in lost.items()}
        print_json(
            {"ok": sound, "halted": halted, "lost": lost_spend, "spooled": spooled, "campaigns": campaigns}
        )
    else:
        for name, (statement, found) in checked.items():
            _say(f"{name}: {_summary(statement, held[name])}")
            for fault in found:
                _say(f"  FAULT: {fault}")
        for name, nanos in lost.items():
            _say(f"{name}: {format_nanos(nanos)} of spend that services saw is missing")
        if spooled:
            _say(f"{spooled} notices wait in this machine's spool, for a running service to replay them.")
        verdict = "The books add up." if sound else "The books don't add up; restore them from an export."
        _say(f"HALTED: {halted}." if halted else verdict)
    raise typer.Exit(0 if sound else 1)


@app.command()
def export(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Where to write the books.")],
    ledger: LedgerUrl = None,
    state: StateDir = DEFAULT_STATE_DIR,
    json: JsonFlag = False,
) -> None:
    """Write the books, campaigns and learned models to a file."""
    from evenbid_service.ledger.backup import export_books, refuse_to_overwrite
    from evenbid_service.ledger.recovery import objection

    refuse_to_overwrite(file)
    with existing_store(ledger, state) as store:
        if doubt := store.halted() or objection(store):
            if file.exists() and file.stat().st_size:
                raise EvenbidError(f"{file} may be the better copy, so choose another name: {doubt}")
            warn(doubt)
        campaign_ids = export_books(store, file)
    if spooled := _spooled(state):
        warn(f"{spooled} notices are still in this machine's spool, and so not in the export")
    _report(json, campaign_ids, f"Exported {_counted(campaign_ids)} from {store.name} to {file}.")


@app.command("import")
def import_(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A file written by `evenbid ledger export`.")],
    ledger: LedgerUrl = None,
    state: StateDir = DEFAULT_STATE_DIR,
    accept_unsafe_ledger: AcceptUnsafe = False,
    json: JsonFlag = False,
) -> None:
    """Load an export into a ledger in which nothing is spent or held."""
    from evenbid_service.ledger import open_store
    from evenbid_service.ledger.backup import import_books, read_header
    from evenbid_service.ledger.recovery import note_import

    read_header(file)  # Before a ledger is created for it.
    with closing(open_store(ledger, state, accept_unsafe=accept_unsafe_ledger)) as store:
        campaign_ids = import_books(store, file)
        note_import(store)
        if store.halted():
            warn("the ledger is still halted; run `evenbid ledger verify`, then `evenbid ledger resume`")
    _report(json, campaign_ids, f"Imported {_counted(campaign_ids)} into {store.name}.")


@app.command()
def resume(
    forget_spend: ForgetSpend = False,
    ledger: LedgerUrl = None,
    state: StateDir = DEFAULT_STATE_DIR,
    json: JsonFlag = False,
) -> None:
    """Let services bid again from a ledger that came back empty or older, charging the spend that it lost."""
    with existing_store(ledger, state, may_be_lost=True) as store:
        halted, lost = store.halted(), store.lost_spend()
        if halted:
            store.resume(forget_spend=forget_spend)
    if json:
        print_json(
            {"resumed": bool(halted), "lost": {name: to_amount(nanos) for name, nanos in lost.items()}}
        )
        return
    _say_lost(lost, forget_spend)
    resumed = "Services resume within a second." if store.halts_in_place else "The service can start again."
    _say(resumed if halted else f"The ledger at {store.name} is not halted.")


@app.command()
def adopt(
    forget_spend: ForgetSpend = False,
    ledger: LedgerUrl = None,
    state: StateDir = DEFAULT_STATE_DIR,
    json: JsonFlag = False,
) -> None:
    """Let a state folder serve another ledger, first putting in the spend and campaigns that it lacks."""
    from evenbid_service.ledger.recovery import objection, restore_shortfall

    with existing_store(ledger, state, may_be_lost=True) as store:
        lacking = restore_shortfall(store, forget_spend=forget_spend) if objection(store) else None
    lost, restored = (lacking.spent_nanos, [record.id for record in lacking.records]) if lacking else ({}, [])
    if json:
        print_json({"lost": {name: to_amount(nanos) for name, nanos in lost.items()}, "restored": restored})
        return
    _say_lost(lost, forget_spend)
    for name in restored:
        _say(f"{name}: its settings are put back")
    _say(f"{state} can serve the ledger at {store.name}.")


def _say_lost(lost: dict[str, int], forgotten: bool) -> None:
    for name, nanos in lost.items():
        _say(f"{name}: {format_nanos(nanos)} of lost spend {'forgotten' if forgotten else 'charged again'}")


@app.command()
def forget_secret(
    ledger: LedgerUrl = None, state: StateDir = DEFAULT_STATE_DIR, json: JsonFlag = False
) -> None:
    """Let the next service to start set a new secret. Notices of earlier bids will then be refused."""
    with existing_store(ledger, state) as store:
        store.forget_secret()
    if json:
        print_json({"forgotten": True})
    else:
        _say("The next service to start sets the secret.")


@contextmanager
def existing_store(url: str | None, state: Path, *, may_be_lost: bool = False) -> Iterator["GuardedStore"]:
    from evenbid_service.ledger.opening import embedded_path, open_store
    from evenbid_service.ledger.rollback_guard import SEEN_FILE

    path = embedded_path(url, state)
    if path and not (path.is_file() or (may_be_lost and (state / SEEN_FILE).exists())):
        raise EvenbidError(f"there is no ledger at {path}; give the service's --state or --ledger")
    with closing(open_store(url, state, accept_unsafe=True)) as store:
        yield store


def _spooled(state: Path) -> int:
    from evenbid_service.ledger.spool import SPOOL_FILE, Spool

    if not (state / SPOOL_FILE).is_file():
        return 0
    with closing(Spool(state)) as spool:
        return spool.count()


_ODD_COUNTS = ("late", "reversed", "estimated", "expired", "late_conversions")


def _figures(statement: "Statement") -> dict[str, float]:
    book = statement.book
    amounts = {
        name: to_amount(getattr(book, f"{name}_nanos")) for name in ("limit", "spent", "disputed", "adjusted")
    }
    counts = {name: getattr(book, name) for name in ("wins", "clicks", "conversions", *_ODD_COUNTS)}
    return {**amounts, "spent_nanos": book.spent_nanos, **counts}


def _summary(statement: "Statement", held_nanos: int) -> str:
    book = statement.book
    parts = [
        f"spent {format_nanos(book.spent_nanos)} of {format_nanos(book.limit_nanos)}",
        f"held {format_nanos(held_nanos)}",
        f"wins {book.wins}",
        *(f"{name.replace('_', ' ')} {getattr(book, name)}" for name in _ODD_COUNTS if getattr(book, name)),
        *([f"disputed {format_nanos(book.disputed_nanos)}"] if book.disputed_nanos else []),
        *([f"adjusted {format_nanos(book.adjusted_nanos)}"] if book.adjusted_nanos else []),
    ]
    return ", ".join(parts)


def _counted(campaign_ids: list[str]) -> str:
    return "1 campaign" if len(campaign_ids) == 1 else f"{len(campaign_ids)} campaigns"


def _report(json: bool, campaign_ids: list[str], sentence: str) -> None:
    if json:
        print_json({"campaigns": campaign_ids})
    else:
        _say(sentence)


def _say(line: str) -> None:
    stdout.print(line, soft_wrap=True)
