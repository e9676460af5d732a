"""Where a table gives a currency or a unit that a heading does not: in another column, or in a remark."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

from evenbid_solver.io.reading.headings import ANY_CURRENCY_NAME, Heading, folded, read_heading
from evenbid_solver.io.reading.layout import plain_name
from evenbid_solver.io.reading.numbers import MISSING, filled, plain_text
from evenbid_solver.io.reading.streams import shown
from evenbid_solver.io.reading.table import Table
from evenbid_solver.io.reading.word_codes import WORD_CODES, Doubt, is_word_in_remark

_CURRENCY = "currency|währung|waehrung|devise|moneda|moeda|valuta"
_CURRENCY_COLUMN = re.compile(rf"(.*?)(?:({_CURRENCY})|curr?|ccy)(?:iso)?(?:code|name|id)?")
_OF_A_PLACE = re.compile("seller|publisher|site|user|visitor|device|country|geo")
_OF_OTHER_MONEY = re.compile(f"{_OF_A_PLACE.pattern}|floor|reserve|conversion|order|fees?$")
_OWNER = re.compile(r"(?:advertiser|partner|account|billing|buyer)currency")
_OWNERS = {"bid": re.compile("(?:our|my)?bid(?:price|amount)?"), "floor": re.compile(".*(?:floor|reserve).*")}
_UNIT_COLUMN = re.compile("(.*?)(?:units?(?:ofmeasure)?|uom|basis|scale|denomination|einheit|unité|unidad)")
_OWNER_OF_PRICES = re.compile("price|pricing|cost|currency|money|amount|preis")
_PRICING_MODEL = re.compile("(?:pricing|price|cost|billing|rate|payment)(?:model|type|method)")
_UNIT_WORDS = re.compile(
    "(?:cost|price|currency|units?|of|an?|the|[dv]|dynamic|fixed|flat|net|gross|shown|given|stated|"
    "expressed|reported)*(?:(impressions?|imps?)|(mille))?"
)
_USD_NUMBER = "840"
"""In ISO 4217."""
_PER_OUTCOME = re.compile(r"\bcp(?:[caileov]|cv)\b|per (?:click|view|action|install)")
_AMOUNTS = r"(?:prices?|amounts?|values|costs?|figures|spend|cpms?)"
_CURRENCY_REMARK = re.compile(
    rf"(?:(?P<label>{_CURRENCY})(?: code)?[ \t\"]*[:=,;\t|]|{_AMOUNTS}(?: \w+){{0,2}} in |{_AMOUNTS} ?\()"
    r"[\s\",;]*(?P<words>(?:[A-Z]{2} )?[^\s\",;.]{1,12}(?: dollars?| kron\w+| francs?)?)",
    re.IGNORECASE,
)
_UNIT_REMARK = re.compile(
    rf"(?:(?<!ad )(?<!business )\bunits?[ \t\"]*[:=,;\t|]|{_AMOUNTS}(?:(?: \w+){{0,2}} in | are |:| ?\())"
    r"[\s\",;]*((?:[^\t\",;.]|[,.](?=000| ?[a-z])){1,80})",
    re.IGNORECASE,
)
_ENDS_IN_A_FIGURE = re.compile(r"\)[\s\":,;|]+\W?\d[\d., ]*\W*$")
"""As in "Spend (cents): 1200", whose unit is only that figure's."""
_WORD_OR_SIGN = re.compile(rf"{ANY_CURRENCY_NAME}|(?:\b[a-z]{{1,2}})?[$¥]|[^\W\d_]+|[^\w\s]", re.IGNORECASE)
_HEX_ID = re.compile(r"\b(?=[a-f]*\d)[0-9a-f]{4,}\b", re.IGNORECASE)


def currency_column(table: Table, money_at: int, money: str = "price") -> int | None:
    """Of several, the money's own: "Cost (Partner Currency)" is in the partner's, not the advertiser's."""
    title = plain_name(table.title(money_at))
    ranked = []
    for at, name in enumerate(map(plain_name, table.names)):
        if at == money_at or not (found := _CURRENCY_COLUMN.fullmatch(name)):
            continue
        owner, is_spelled_out = found.groups()
        if money in _OWNERS:
            is_own, may_serve = bool(_OWNERS[money].fullmatch(owner)), not owner
        else:
            is_own = bool(owner) and owner in title
            may_serve = not owner or not (_OWNER.search(title) or _OF_OTHER_MONEY.search(owner))
        cells = filled(table.sample(at))
        codes = {
            text.strip().lower() for text in table.sample(at) if text.isupper() and _is_code(text.strip())
        }
        named = [text for text in cells if read_heading(text).currencies or (not owner and text in codes)]
        # "Cost (Partner Currency)" ends like these names, so only a plain one needs no cell to bear it out.
        is_plain = (is_spelled_out and not owner) or (is_own and not cells)
        is_borne_out = 2 * len(named) > len(cells)
        if (is_own or may_serve) and (is_plain or is_borne_out):
            ranked.append((not (is_borne_out or (is_own and money in _OWNERS)), not is_own, bool(owner), at))
    return min(ranked)[-1] if ranked else None


def _is_code(text: str) -> bool:
    return len(text) == 3 and text.isalpha()


def read_currency(text: str) -> tuple[str, ...]:
    """What a cell of a currency column may stand for. Raises ValueError, as `Cells.convert` expects."""
    if (plain := plain_text(text)) in MISSING:
        return ()
    said = read_heading("usd" if plain == _USD_NUMBER else plain)
    if len(said.currencies) == 1 or (said.currencies and not said.stem):
        return said.currencies
    if _is_code(plain):
        return (plain.upper(),)
    raise ValueError(
        "is no currency; write a code such as EUR or, if all rows are in one, "
        "give it to --currency with --columns currency="
    )


def unit_column(table: Table, money_at: int, money: str = "price") -> int | None:
    """`unit` may be an ad's, so its cells must bear it out. A pricing model tells only of a bare price."""
    heading = read_heading(table.title(money_at))
    is_bare = not (heading.basis or heading.scale or re.search("cost|spen[dt]|paid", heading.stem))
    ranked = []
    for at, name in enumerate(map(plain_name, table.names)):
        owner = found[1] if (found := _UNIT_COLUMN.fullmatch(name)) else None
        if money in _OWNERS:
            is_own, may_serve = bool(owner and _OWNERS[money].fullmatch(owner)), False
        else:
            is_own = bool(owner and (owner == heading.stem or _OWNER_OF_PRICES.fullmatch(owner)))
            is_own |= bool(owner) and table.names[money_at].lower().startswith(f"{owner}.")
            may_serve = owner == "" or (is_bare and bool(_PRICING_MODEL.fullmatch(name)))
        if (is_own or may_serve) and at != money_at:
            cells = set(filled(table.sample(at)))
            known = [text for text in cells if _PER_OUTCOME.search(text) or _unit_in(text)]
            # "aud" and "micro" are also kinds of ad, and "AUD" is one beside "VID".
            if len(known) < len(cells):
                is_words = all(text.upper() in {*WORD_CODES, "MICRO", "NANO"} for text in known)
            else:
                is_words = _holds_one_word(table, at)
            if is_own or (known and not is_words and 2 * len(known) >= len(cells)):
                ranked.append((not is_own, owner is None, at))
    return min(ranked)[-1] if ranked else None


def _holds_one_word(table: Table, at: int) -> bool:
    """Whether one code fills the column, and is written as a word."""
    cells = {text.strip() for text in table.sample(at) if plain_text(text) not in MISSING}
    word = cells.pop() if len(cells) == 1 else ""
    return word.upper() in WORD_CODES and not word.isupper()


def read_unit(text: str) -> Heading:
    """What a cell of a unit column says. Raises ValueError, as `Cells.convert` expects."""
    said = read_heading(plain := plain_text(text))
    if plain in MISSING:
        return Heading("")
    if not (found := _UNIT_WORDS.fullmatch(said.stem)):
        raise ValueError(
            "is no unit of an auction's price; keep the rows that are priced by the impression or the "
            "thousand, and write their unit as in cpm, cpm_micros or impression. If the column means "
            "something else, give --columns unit="
        )
    return replace(said, basis=said.basis or (found[1] and "impression") or (found[2] and "cpm"))


def _unit_in(text: str) -> Heading | None:
    with suppress(ValueError):
        said = read_unit(text)
        return said if said.basis or said.scale or said.currencies else None
    return None


def _remarked(lines: Iterable[str], pattern: re.Pattern[str]) -> Iterator[re.Match[str]]:
    return (found for line in lines for found in pattern.finditer(folded(line[:500])))


def remarked_unit(table: Table) -> Heading:
    """What titles and footers say, as in "Unit: cents" and "Prices are per impression"."""
    lines = (line for line in table.remarks() if not _ENDS_IN_A_FIGURE.search(line[-50:]))
    phrases = (part for found in _remarked(lines, _UNIT_REMARK) for part in found[1].split(","))
    said = list(filter(None, map(_unit_in, phrases)))
    basis = next((each.basis for each in said if each.basis), None)
    return Heading("", basis, next((each.scale for each in said if each.scale), None))


def remarked_currencies(table: Table, money_at: int) -> list[tuple[str, ...]]:
    """What titles and footers state, as in "Currency: EUR", or else a sheet's number format."""
    remarks = _remarked(table.remarks(), _CURRENCY_REMARK)
    said = [read_heading(found["words"]).currencies for found in remarks if not _doubted_code(found)]
    return list(filter(None, said if any(said) else [table.file.currencies.get(money_at, ())]))


def _doubted_code(remark: re.Match[str]) -> str | None:
    words = remark["words"]
    codes = read_heading(words).currencies
    if remark["label"]:
        # "Currency: ALL" is the Albanian lek, or a filter that is not set.
        return words if not codes and _is_code(words) and words.isupper() else None
    return codes[0] if codes and is_word_in_remark(words, remark.string[remark.end() :]) else None


def doubted_remarks(table: Table) -> Iterator[Doubt]:
    """The codes in titles and footers that were not taken for the currency."""
    for found in _remarked(table.remarks(), _CURRENCY_REMARK):
        if code := _doubted_code(found):
            yield Doubt(code, f"the remark {shown(found.string[found.start() :].strip())}")


def doubted_mentions(table: Table) -> Iterator[Doubt]:
    """Each currency whose code, sign or name stands anywhere in a title, footer or total."""
    for line in (*table.remarks(), *table.totals()):
        for word in _WORD_OR_SIGN.findall(_HEX_ID.sub("", folded(line[:500]))):
            codes = read_heading(word).currencies
            # "KR" is a country too.
            is_a_word = re.fullmatch("[A-Za-z]{2}", word) or (
                word.upper() in WORD_CODES and not word.isupper()
            )
            if codes and not is_a_word:
                yield Doubt(codes[0], f"the line {shown(line.strip())}", codes[1:])


def doubted_columns(table: Table) -> Iterator[Doubt]:
    """For a table that states no currency: the first ones in its columns of units or of sites' money."""
    for at, name in enumerate(map(plain_name, table.names)):
        is_a_places = (found := _CURRENCY_COLUMN.fullmatch(name)) and _OF_A_PLACE.search(found[1])
        if is_a_places or _UNIT_COLUMN.fullmatch(name):
            cells = map(read_heading, dict.fromkeys(table.sample(at)))
            named = dict.fromkeys(said.currencies for said in cells if said.currencies and not said.stem)
            yield from [Doubt(codes[0], table.heading(at), codes[1:]) for codes in named][:2]
