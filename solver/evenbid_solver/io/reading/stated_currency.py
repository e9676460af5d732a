"""Where a table gives the currency of a column whose heading does not: in another column, or in a remark."""

import re

from evenbid_solver.io.reading.headings import folded, read_heading
from evenbid_solver.io.reading.layout import plain_name
from evenbid_solver.io.reading.numbers import MISSING, plain_text
from evenbid_solver.io.reading.table import Table

_CURRENCY = "currency|währung|waehrung|devise|moneda|moeda|valuta"
_COLUMN = re.compile(rf"(.*?)(?:{_CURRENCY}|curr?|ccy)(?:iso)?(?:code|name)?")
_OF_OTHER_MONEY = re.compile("floor|reserve|seller|publisher|user|conversion|order|fees?$")
_OWNER = re.compile(r"(?:advertiser|partner|account|billing|buyer)currency")
_REMARK = re.compile(
    rf"(?:(?:{_CURRENCY})(?: code)?[ \t\"]*[:=,;\t|]|"
    r"(?:prices?|amounts?|values|costs?|figures|spend|cpms?)(?: \w+){0,2} in )"
    r"[\s\",;]*((?:[A-Z]{2} )?[^\s\",;.]{1,12})",
    re.IGNORECASE,
)


def currency_column(table: Table, money_at: int) -> int | None:
    """Of several, the money's own: "Cost (Partner Currency)" is in the partner's, not the advertiser's."""
    title = plain_name(table.title(money_at))
    named = _OWNER.search(title)
    ranked = []
    for at, name in enumerate(map(plain_name, table.names)):
        if at == money_at or not (found := _COLUMN.fullmatch(name)):
            continue
        owner = found[1]
        is_own = bool(owner) and owner in title
        if not is_own and owner and (named or _OF_OTHER_MONEY.search(owner)):
            continue
        cells = [text for text in map(plain_text, table.sample(at)) if text not in MISSING]
        if cells and all(read_heading(text).currencies or (not owner and _is_code(text)) for text in cells):
            ranked.append((not is_own, bool(owner), at))
    return min(ranked)[-1] if ranked else None


def _is_code(text: str) -> bool:
    return len(text) <= 3 and not text.isdigit()


def remarked_currencies(table: Table) -> list[tuple[str, ...]]:
    """What titles and footers say, as in "Currency: EUR" and "All prices are in GBP"."""
    said = (word for line in table.remarks() for word in _REMARK.findall(folded(line[:500])))
    return [currencies for word in said if (currencies := read_heading(word).currencies)]
