"""Which column of a log is which."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from itertools import pairwise

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading import words
from evenbid_solver.io.reading.dates import parse_stamp
from evenbid_solver.io.reading.headings import read_heading
from evenbid_solver.io.reading.layout import STARTS_AS_NUMBER, plain_name
from evenbid_solver.io.reading.numbers import filled, plain_text
from evenbid_solver.io.reading.stated_money import currency_column, remarked_currencies, unit_column
from evenbid_solver.io.reading.streams import NotATable, shown
from evenbid_solver.io.reading.table import Table
from evenbid_solver.io.reading.word_codes import headed_currencies, heading_word

EXCHANGE_NAMES = (
    "exchange adexchange ssp exchangename exchangeid supplyvendor supplyvendorname "
    "inventorysource dbmexchangeid dv360exchangeid"
)
_COUNT_NAMES = " ".join(
    form.format(word)
    for form in (
        *("{}", "{}won", "{}served", "{}delivered", "{}bought", "{}count", "{}total", "total{}"),
        *("num{}", "numberof{}", "won{}", "served{}", "delivered{}", "billable{}", "billed{}", "paid{}"),
    )
    for word in ("impressions", "imps", "impr")
)
_NAMES = {
    "time": "time timestamp datetime ts times timems timestampms eventtime auctiontime epoch unixtime "
    "uhrzeit heure",
    "date": "date",
    "hour": "hour hourofday timeofday",
    "campaign": "campaign campaignid campaignname lineitemid lineitem dbmlineitemid dv360lineitemid",
    "source": f"source sourceid {EXCHANGE_NAMES} sellermemberid sellermembername",
    "price": "price marketprice mintowin minbidtowin minimumbidtowin payprice payingprice clearingprice "
    "winprice winningprice auctionprice pricepaid paidprice paid wincost dbmmediacost dv360mediacost "
    "mediacost mediacostdollars amountpaid buyerspend clearprice cpm ecpm avgcpm averagecpm "
    "clearingcpm wincpm preis prix precio",
    "bid": "bid bidprice biddingprice ourbid mybid bidamount buyerbid dbmbidprice dv360bidprice adjustedbid "
    "gebot enchère puja",
    "won": "won win iswin iswon outcome result gewonnen gagné ganado",
    "floor": "floor bidfloor floorprice slotprice reserve reserveprice",
    "conversion_rate": "conversionrate pctr pcvr predictedctr predictedcvr ctr cvr",
    "click": "click clicked isclick clicks conversion converted conversions",
    "auction": "auctiontype auction at",
    "sample": "sample",
    "impressions": f"{_COUNT_NAMES} impressioncount impressionen impresiones auctions count wins "
    "isimp isimpression",
    "currency": "currency currencycode cur ccy pricecurrency advertisercurrency buyercurrency",
    "bid_currency": "bidcurrency",
    "floor_currency": "floorcurrency bidfloorcur",
    "unit": "unit priceunit",
    "bid_unit": "bidunit",
    "floor_unit": "floorunit",
    "event": "event eventtype eventname logtype recordtype type action",
    "bid_id": "bidid auctionid requestid bidrequestid",
}
COLUMNS = {column: names.split() for column, names in _NAMES.items()}
KNOWN_NAMES = {name: column for column, names in COLUMNS.items() for name in names}
MONEY = ("price", "bid", "floor")
QUALIFIERS = {
    "price": ("currency", "unit"),
    "bid": ("bid_currency", "bid_unit"),
    "floor": ("floor_currency", "floor_unit"),
}
"""The columns that may give each row's currency and unit. The price's serve the bid in a log of no prices."""
QUALIFYING = {column for pair in QUALIFIERS.values() for column in pair}
_TOTAL_COST_NAMES = ["spend", "cost", "totalspend", "totalcost", "amountspent", "mediaspend", "revenue"]
_OUTCOME_NAME = re.compile("(?:bid|auction)(?:status|result|outcome|won)|winloss|winflag")
_TELLING_LEAF = re.compile(".+price|.*floor|min.*towin|wincost|mediacost|(is)?won|at|auctiontype|exchange")
_JOINED_COLUMNS = {"event", "bid_id", "time", "bid", "price"}
_LEAST_STEPS_OF_A_COUNT = 10
_EXAMPLE = "--columns click,price,pctr"


def is_column_name(cell: str) -> bool:
    return plain_name(cell) in KNOWN_NAMES or any(KNOWN_NAMES.get(stem) in MONEY for stem in _stems(cell))


def _stems(name: str) -> list[str]:
    heading = read_heading(name)
    return [heading.stem, heading.stem + "cpm"] if heading.basis == "cpm" else [heading.stem]


def holds_events(header: Sequence[str]) -> bool:
    """Whether this is the service's log, with a row for each auction and one for each notice."""
    return set(map(plain_name, header)) >= {"event", "bidid", "time", "bid", "price"}


def is_the_services(header: Sequence[str]) -> bool:
    return holds_events(header) and {"campaign", "source"} <= set(header)


def counts_impressions(table: Table, found: Mapping[str, int]) -> bool:
    """Whether the rows are a report's, each for many impressions."""
    cells = table.sample(found["impressions"]) if "impressions" in found else []
    return any(not re.fullmatch(r"[01]([.,]0{1,2})?", cell) for cell in filled(cells))


def choose_columns(table: Table, asked: Sequence[str], currency: str | None = None) -> dict[str, int]:
    """Positions by column. `asked` holds `column=Heading` pairs, headings to keep, or all names in order."""
    if not asked or any("=" in entry for entry in asked):
        stated = _renamed(table, asked)
        if not asked and table.width == 1 and not table.header:
            stated = {"price": 0}
    else:
        kept = _kept(table, asked, currency) or _by_position(table, asked)
        # What the rows are is no matter of choice, unless the column is left out by name.
        free = (*QUALIFYING, "event", "impressions")
        stated = dict.fromkeys(COLUMNS.keys() - free) | kept
    found = _with_the_rest(table, stated, currency)
    if "price" not in found and not {"bid", "won"} <= found.keys():
        cure = f"name them in order, as in {_EXAMPLE}"
        if table.header:
            costs = (
                name
                for name in table.header
                if re.search("^(?!.*(cp[cav]|click)).*(cost|price|spen[dt])", name, re.IGNORECASE)
            )
            cure = f"say which is which, as in --columns {shown('price=' + next(costs, 'Cost').strip())}"
        raise NotATable(
            f"{table.name}: a log needs a price column, or both bid and won, but {table.describe()}; {cure}"
        )
    return {column: found[column] for column in COLUMNS if column in found}


def _with_the_rest(table: Table, stated: Mapping[str, int | None], currency: str | None) -> dict[str, int]:
    found = {column: at for column, at in stated.items() if at is not None}

    def add(column: str, at: int | None) -> None:
        if at is not None and column not in stated and column not in found and at not in found.values():
            found[column] = at

    for column, names in COLUMNS.items():
        if column not in stated and column not in QUALIFYING:
            add(column, _named(table, column, names, currency))
        if column == "price" and column in found:
            currency = next(iter(headed_currencies(table.title(found[column]))), currency)
    if counts_impressions(table, found):
        add("price", _named(table, "price", _TOTAL_COST_NAMES, currency))
        # A report's clicks and rates are outcomes, and not what each request foretold.
        found = {c: at for c, at in found.items() if c in stated or c not in ("click", "conversion_rate")}
    for at, name in enumerate(map(plain_name, table.names)):
        # A bare status may be of anything, so it must have a row that lost.
        is_status = name == "status" and any(
            words.event_kind(cell) == words.LOSS for cell in table.sample(at)
        )
        if (is_status or _OUTCOME_NAME.fullmatch(name)) and _all(table.sample(at), words.OUTCOMES.knows):
            add("won", at)
    for column in MONEY:
        if column in found and column not in stated and _is_other_than_money(table, column, found, currency):
            del found[column]
    if "time" not in found or "date" not in found:
        add_times(table, found, add)
    if "event" in found and "event" not in stated and _is_other_than_events(table, found["event"]):
        del found["event"]
    if not (found.keys() >= _JOINED_COLUMNS and _has_notices(table, found)):
        found.pop("bid_id", None)
    return found | {c: at for c, at in _qualifiers(table, found).items() if c not in stated}


def _qualifiers(table: Table, found: Mapping[str, int]) -> dict[str, int]:
    places: dict[str, int | None] = {}
    for rank, name in enumerate(name for name in MONEY if name in found):
        at, role = found[name], name if rank else "price"
        currency, unit = QUALIFIERS[role]
        places[unit] = unit_column(table, at, role)
        if len(headed_currencies(table.title(at), is_lead=not rank)) != 1:
            own = currency_column(table, at, role)
            places[currency] = None if rank and own == places.get("currency") else own
    return {column: at for column, at in places.items() if at is not None}


def _is_other_than_money(table: Table, column: str, found: Mapping[str, int], currency: str | None) -> bool:
    """`bid_try` may count attempts and `aud_cpm` be a fee for data, unless the log is in that currency."""
    rest = found.keys() - {column}
    if "price" not in rest and not {"bid", "won"} <= rest:
        return False
    if column != "price" and _all(table.sample(found[column]), _is_yes_or_no):
        return True
    code = heading_word(table.title(found[column]), is_lead=column == "price")
    if not code or code == currency:
        return False
    lead_at = next(found[name] for name in MONEY if name in found)
    at = currency_column(table, lead_at)
    cells = [] if at is None else table.sample(at)
    said = [*remarked_currencies(table, lead_at), *(read_heading(cell).currencies for cell in cells)]
    # Two headings with the same code bear each other out.
    said += [read_heading(table.title(found[name])).currencies for name in MONEY if name in rest][:1]
    return (code,) not in said


def _is_yes_or_no(text: str) -> bool:
    return text.isalpha() and words.CLICKS.knows(text)


def _is_other_than_events(table: Table, at: int) -> bool:
    """A type of "Video Ad" is what was bought, and an action of "skip" is what the bidder did."""
    name, kinds = plain_name(table.names[at]), set(map(words.event_kind, table.sample(at)))
    if _all(table.sample(at), lambda text: text.endswith("request")):
        return True
    if name == "action":
        return words.IMPRESSION not in kinds
    has_clicks = "click" in map(plain_text, table.sample(at))
    return name == "type" and not has_clicks and kinds <= {words.UNKNOWN, words.OTHER, words.CONVERSION}


def _named(table: Table, column: str, names: Sequence[str], currency: str | None) -> int | None:
    """Of headings that differ only in their units, the one in the currency wanted, or in UTC."""
    plain = [[plain_name(name)] for name in table.names]
    stems = list(map(_stems, table.names)) if column in MONEY else plain
    nested = [_nested_names(name, table.header) for name in table.names]
    for spellings in (plain, stems, nested):
        for name in names:
            places = [at for at, own in enumerate(spellings) if name in own]
            places = [at for at in places if at < table.width] or places
            if column in _HOLDS and places and not holds_events(table.header):
                places = [at for at in places if _HOLDS[column](table.sample(at))]
            ranks = [_rank(table.title(at), currency) for at in places]
            if len(ranks) > 1 and ranks.count(max(ranks)) > 1:
                if column in _HOLDS or column == "bid_id" or spellings is nested:
                    continue
                raise EvenbidError(
                    f"{table.name}: two columns are named {name!r}; remove one, or choose as in "
                    f"--columns {shown(column + '=' + table.names[places[0]])}"
                )
            if places:
                return places[ranks.index(max(ranks))]
    return None


def _nested_names(name: str, header: Sequence[str]) -> list[str]:
    """`auction.clearing_price` and `price.amount` name a price. `response.price` may as well be the bid."""
    if "." not in name or is_column_name(name):
        return []
    path = name.split(".")
    if len(path) > 1 and read_heading(path[-1]).stem in ("amount", "value", ""):
        path.pop()
    if all(other.startswith(path[0] + ".") for other in header):
        path = path[1:]
    for start in range(len(path)):
        stems = [stem for stem in _stems(" ".join(path[start:])) if stem in KNOWN_NAMES]
        if stems and (not start or _TELLING_LEAF.fullmatch(stems[0])):
            return stems
    return []


def _rank(title: str, currency: str | None) -> tuple[bool, bool, bool]:
    currencies = read_heading(title).currencies
    return (currency or "USD") in currencies, not currencies, "utc" in title.lower()


def _all(cells: Sequence[str], holds: Callable[[str], object]) -> bool:
    return bool(texts := filled(cells)) and all(map(holds, texts))


def _is_moment(text: str) -> bool:
    with suppress(ValueError):
        return bool(re.fullmatch(r"1\d{9}(?:\d{3}){0,3}(?:\.\d+)?", text) or parse_stamp(text))
    return False


def _are_auction_types(cells: Sequence[str]) -> bool:
    """Many logs have the auction's id under this name."""
    texts = filled(cells)
    return 2 * sum(map(words.AUCTIONS.knows, texts)) > len(texts) and len(set(texts)) < 10


def _is_running_count(cells: Sequence[str]) -> bool:
    """A bidder's wins so far, or the row's number, rises by one at most."""
    counts = [int(cell) for cell in filled(cells) if re.fullmatch(r"[0-9]{1,18}", cell)]
    steps = [after - before for before, after in pairwise(counts)]
    return set(steps) <= {0, 1} and sum(steps) >= _LEAST_STEPS_OF_A_COUNT


# These names have other uses, so the first cells must bear them out.
_HOLDS: dict[str, Callable[[Sequence[str]], bool]] = {
    "auction": _are_auction_types,
    "impressions": lambda cells: _all(cells, STARTS_AS_NUMBER.match) and not _is_running_count(cells),
    "event": lambda cells: any(words.event_kind(cell) != words.UNKNOWN for cell in cells),
}


def add_times(table: Table, found: Mapping[str, int], add: Callable[[str, int], object]) -> None:
    """Platforms have many names for the time, such as LogEntryTime and bid_time_utc: its cells tell it."""
    if "time" in found and _all(table.sample(found["time"]), _is_moment):
        return
    named = [
        (not re.search("bid|auction|entry|event|imp|request", name), "utc" not in name, at)
        for at, name in enumerate(name.lower() for name in table.names)
        if re.search(r"time|date|stamp|day|hour|^d[ts]$|_ts$|_at$|zeit|datum|fecha", name)
        and not re.search("start|end|birth|process|report|flight|updat|expir", name)
    ]
    for *_, at in sorted(named):
        if _all(cells := table.sample(at), _is_moment) and len(filled(cells)) == len(cells):
            has_clock = any(re.search(r"\d:\d\d|\d{10}", cell) for cell in cells)
            add("time" if has_clock else "date", at)


def _has_notices(table: Table, found: Mapping[str, int]) -> bool:
    """Whether the rows are bids, and what came of each in a row of its own."""
    kinds = set(map(words.event_kind, table.sample(found["event"])))
    if holds_events(table.header):
        return words.AUCTION in kinds or words.IMPRESSION not in kinds
    is_whole = "won" in found or any(re.search("[1-9]", cell) for cell in table.sample(found["price"]))
    return words.AUCTION in kinds and bool(kinds & {words.WIN, words.LOSS, words.IMPRESSION} or not is_whole)


def _column_named(name: str, *, may_skip: bool) -> str | None:
    plain = plain_name(name)
    if plain in KNOWN_NAMES:
        return KNOWN_NAMES[plain]
    near = get_close_matches(plain, [*COLUMNS, "pctr"], 1, 0.75)
    if near or not may_skip:
        cure = f"did you mean {near[0]!r}?" if near else "use one of " + ", ".join(COLUMNS) + "."
        raise EvenbidError(f"--columns: {shown(name)} is not a column of a log; {cure} Write - to skip one")
    return None


def place_of(table: Table, heading: str) -> int:
    """The column with this heading as it is written, or else with its case, spacing and unit aside."""
    for spell in (str.strip, lambda name: re.sub(r"[\W_]", "", name.casefold()), plain_name):
        if spell(heading) in (names := list(map(spell, table.names))):
            return names.index(spell(heading))
    raise NotATable(f"{table.name}: --columns names {shown(heading)}, but {table.describe()}")


def asked_headings(asked: Sequence[str]) -> set[str]:
    """The plain names on the right of `column=Heading` pairs."""
    return {plain_name(entry.partition("=")[2]) for entry in asked} - {""}


def _renamed(table: Table, asked: Sequence[str]) -> dict[str, int | None]:
    stated: dict[str, int | None] = {}
    for entry in asked:
        name, equals, heading = entry.partition("=")
        column, heading = _column_named(name, may_skip=False), heading if equals else name
        stated[str(column)] = place_of(table, heading) if plain_name(heading) else None
    return stated


def _kept(table: Table, asked: Sequence[str], currency: str | None) -> dict[str, int] | None:
    """The columns asked for, if the header has them all, in whatever order."""
    headings, found = {plain_name(name) for name in table.header}, {}
    for name in filter(None, map(plain_name, asked)):
        if (column := KNOWN_NAMES.get(name)) and column not in QUALIFYING:
            at = _named(table, column, [name, *COLUMNS[column]], currency)
            if at is not None:
                found[column] = at
            elif name not in headings:
                return None
        elif name not in headings:
            return None
    return found


def _by_position(table: Table, asked: Sequence[str]) -> dict[str, int]:
    columns = [_column_named(name, may_skip=True) for name in asked]
    if len(asked) != table.width and not (len(asked) == table.width - 1 and table.ends_in_separator):
        raise NotATable(
            f"{table.name}: --columns names {len(asked)}, but {table.describe()}; "
            "name every column in order, with - for those to skip"
        )
    for column in filter(None, columns):
        if columns.count(column) > 1:
            raise EvenbidError(f"--columns: two names stand for {column}; write - for one of them")
    found = {column: at for at, column in enumerate(columns) if column}
    return {c: at for c, at in found.items() if c not in _HOLDS or _HOLDS[c](table.sample(at))}
