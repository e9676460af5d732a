"""`evenbid explain`."""

import fcntl
import sys
import time
from contextlib import closing, nullcontext
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer
from rich.text import Text

from evenbid_service.cli.ledger import LedgerUrl
from evenbid_service.cli.options import DEFAULT_STATE_DIR, ConfigPath, JsonFlag, StateDir, load
from evenbid_service.console import print_json, stderr, stdout
from evenbid_solver.errors import EvenbidError

if TYPE_CHECKING:
    from evenbid_service.bidding.dry_run import Verdict
    from evenbid_solver.model.campaign import Campaign


def explain(
    config: ConfigPath,
    request: Annotated[
        Path,
        typer.Argument(metavar="REQUEST", help="An OpenRTB bid request in JSON, or - for standard input."),
    ],
    exchange: Annotated[
        str | None, typer.Option(metavar="ID", help="Who sends it. The default is the first exchange.")
    ] = None,
    campaign: Annotated[
        str | None, typer.Option(metavar="ID", help="Show only this campaign. The others still compete.")
    ] = None,
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help="When, as in 2027-03-01T09:00Z. The default is now.")
    ] = None,
    state: StateDir = DEFAULT_STATE_DIR,
    ledger: LedgerUrl = None,
    as_json: JsonFlag = False,
) -> None:
    """Say what each campaign would bid on each impression of a request, or which rule stops it."""
    from evenbid_service.bidding.dry_run import DryRun
    from evenbid_service.campaigns.file_sync import as_served
    from evenbid_service.http.body import GZIP_MAGIC, MAX_BODY_BYTES, gunzip, too_large
    from evenbid_service.http.messages import HTTPError
    from evenbid_service.ledger.opening import embedded_path, open_store
    from evenbid_solver.tables import publish

    def solve(model: "Campaign") -> None:
        with stderr.status(Text(f"Solving {model.id}")):
            publish(model, state)

    loaded, now_s = load(config), _instant_s(at)
    with sys.stdin.buffer if str(request) == "-" else request.open("rb") as file:
        body = file.read(MAX_BODY_BYTES + 1)
    senders = {sender.id: sender for sender in loaded.exchanges}
    sender = senders.get(exchange or loaded.exchanges[0].id)
    if sender is None:
        raise EvenbidError(f"no exchange {exchange!r}; the configuration has: {', '.join(senders)}")
    has_ledger = ledger or cast(Path, embedded_path(None, state)).exists()
    with closing(open_store(ledger, state, accept_unsafe=True)) if has_ledger else nullcontext() as store:
        campaigns = as_served(loaded, str(config), store, state, now_s)
        known = [stored.definition.id for stored in campaigns]
        if campaign is not None and campaign not in known:
            raise EvenbidError(f"no campaign {campaign!r}; there are: {', '.join(known[:20]) or 'none'}")
        try:
            if len(body) > MAX_BODY_BYTES:
                raise too_large()
            running_at_s = time.time() if _is_served(state) else None
            dry_run = DryRun(loaded, sender, campaigns, store, state, now_s, solve, running_at_s)
            auction, found = dry_run.explain(gunzip(body) if body.startswith(GZIP_MAGIC) else body)
        except HTTPError as error:
            raise EvenbidError(f"{request}: the service would refuse this request: {error}") from None

    asked = auction.request
    impressions = [
        (imp_id, [verdict for verdict in verdicts if campaign in (None, verdict.campaign)])
        for imp_id, verdicts in found
    ]
    if as_json:
        listed = [{"id": imp_id, "campaigns": verdicts} for imp_id, verdicts in impressions]
        print_json({"id": asked.id, "exchange": sender.id, "test": asked.test, "impressions": listed})
        return
    _say(f"Request {asked.id} from {sender.id}{', a test that is not charged' if asked.test else ''}")
    for imp_id, verdicts in impressions:
        stdout.print()
        _say(f"Impression {imp_id}", "bold")
        names = [f"{verdict.campaign}/{verdict.source}" for verdict in verdicts]
        width = max(map(len, names), default=0)
        for name, verdict in zip(names, verdicts, strict=True):
            _say(f"  {name:{width}}  {_sentence(verdict)}", "green" if verdict.bid else None)


def _is_served(state_dir: Path) -> bool:
    """A service that was killed leaves its frequency counts behind, but not its keeper's lock."""
    try:
        with (state_dir / "keeper.lock").open("rb") as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _instant_s(text: str | None) -> float:
    if text is None:
        return time.time()
    try:
        instant = datetime.fromisoformat(text)
    except ValueError:
        raise EvenbidError(f"--at {text!r} is not a time; write it as in 2027-03-01T09:00Z") from None
    if not 1970 <= instant.year < 9000:
        raise EvenbidError(f"--at {text!r} is out of range; give a year from 1970 to 8999")
    return (instant if instant.tzinfo else instant.replace(tzinfo=UTC)).timestamp()


def _sentence(verdict: "Verdict") -> str:
    if (bid := verdict.bid) is None:
        creative = f" (creative {verdict.creative})" if verdict.creative else ""
        return f"{verdict.reason}: {verdict.rule}{creative}"
    deal = f" on deal {bid.deal}" if bid.deal else ""
    price = f"{bid.price:.6f}".rstrip("0").rstrip(".")
    return f"bids {price} {bid.currency}{deal} with {verdict.creative} ({bid.auction}, {bid.policy})"


def _say(line: str, style: str | None = None) -> None:
    """Ids come from the request's sender, so control characters in them are shown, not obeyed."""
    shown = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in line)
    stdout.print(shown, style=style, soft_wrap=True)
