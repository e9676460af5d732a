"""Which column of a log is which."""

from collections.abc import Sequence
from difflib import get_close_matches

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading.layout import plain_name
from evenbid_solver.io.reading.streams import shown
from evenbid_solver.io.reading.table import Table

_NAMES = {
    "time": "time timestamp datetime ts times timems timestampms eventtime auctiontime epoch unixtime",
    "date": "date",
    "hour": "hour hourofday",
    "campaign": "campaign campaignid",
    "source": "source sourceid exchange adexchange ssp",
    "price": "price marketprice mintowin minbidtowin minimumbidtowin payprice payingprice clearingprice "
    "winprice winningprice auctionprice pricepaid paidprice paid",
    "bid": "bid bidprice biddingprice ourbid mybid bidamount",
    "won": "won win iswin iswon outcome result",
    "floor": "floor bidfloor floorprice slotprice reserve reserveprice",
    "conversion_rate": "conversionrate pctr pcvr predictedctr predictedcvr ctr cvr",
    "click": "click clicked isclick clicks conversion converted conversions",
    "auction": "auctiontype auction at",
    "sample": "sample",
    "event": "event",
    "bid_id": "bidid",
}
COLUMNS = {column: names.split() for column, names in _NAMES.items()}
KNOWN_NAMES = {name: column for column, names in COLUMNS.items() for name in names}
_EVENT_COLUMNS = {"event", "bid_id", "time", "bid", "price"}
_EXAMPLE = "--columns click,price,pctr"


def holds_events(header: Sequence[str]) -> bool:
    """Whether this is the service's log, with a row for each auction and one for each notice."""
    return {KNOWN_NAMES.get(plain_name(name)) for name in header} >= _EVENT_COLUMNS


def choose_columns(table: Table, asked: Sequence[str]) -> dict[str, int]:
    """Positions by column. `asked` holds `column=Heading` pairs, headings to keep, or all names in order."""
    if not asked:
        found = {"price": 0} if table.width == 1 and not table.header else table.find(COLUMNS)
    elif any("=" in entry for entry in asked):
        found = _renamed(table, asked)
    else:
        found = _kept(table, asked) or _by_position(table, asked)
    if not found.keys() >= _EVENT_COLUMNS:
        found = {column: at for column, at in found.items() if column not in ("event", "bid_id")}
    if "price" not in found and not {"bid", "won"} <= found.keys():
        cure = f"name them in order, as in {_EXAMPLE}"
        if table.header:
            cure = "say which is which, as in --columns price=Cost"
        raise EvenbidError(
            f"{table.path}: a log needs a price column, or both bid and won, but {table.describe()}; {cure}"
        )
    return found


def _column_named(name: str, *, may_skip: bool) -> str | None:
    plain = plain_name(name)
    if plain in KNOWN_NAMES:
        return KNOWN_NAMES[plain]
    near = get_close_matches(plain, [*COLUMNS, "pctr"], 1, 0.75)
    if near or not may_skip:
        cure = f"did you mean {near[0]!r}?" if near else "use one of " + ", ".join(COLUMNS) + "."
        raise EvenbidError(f"--columns: {shown(name)} is not a column of a log; {cure} Write - to skip one")
    return None


def _renamed(table: Table, asked: Sequence[str]) -> dict[str, int]:
    headings = [plain_name(name) for name in table.header]
    stated: dict[str, int | None] = {}
    for entry in asked:
        name, equals, heading = entry.partition("=")
        column, plain = _column_named(name, may_skip=False), plain_name(heading if equals else name)
        if plain and plain not in headings:
            raise EvenbidError(
                f"{table.path}: --columns names {shown(heading or name)}, but {table.describe()}"
            )
        stated[str(column)] = headings.index(plain) if plain else None
    found = table.find({column: names for column, names in COLUMNS.items() if column not in stated})
    found = {column: at for column, at in found.items() if at not in stated.values()}
    return found | {column: at for column, at in stated.items() if at is not None}


def _kept(table: Table, asked: Sequence[str]) -> dict[str, int] | None:
    """The columns asked for, if the header has them all, in whatever order."""
    plain = [plain_name(name) for name in asked]
    wanted = {KNOWN_NAMES[name]: [name, *COLUMNS[KNOWN_NAMES[name]]] for name in plain if name in KNOWN_NAMES}
    headings = {plain_name(name) for name in table.header}
    if not all(name in KNOWN_NAMES or name in headings or not name for name in plain):
        return None
    found = table.find(wanted)
    return found if len(found) == len(wanted) else None


def _by_position(table: Table, asked: Sequence[str]) -> dict[str, int]:
    columns = [_column_named(name, may_skip=True) for name in asked]
    if len(asked) != table.width and not (len(asked) == table.width - 1 and table.ends_in_separator):
        raise EvenbidError(
            f"{table.path}: --columns names {len(asked)}, but {table.describe()}; "
            "name every column in order, with - for those to skip"
        )
    for column in filter(None, columns):
        if columns.count(column) > 1:
            raise EvenbidError(f"--columns: two names stand for {column}; write - for one of them")
    return {column: at for at, column in enumerate(columns) if column}
