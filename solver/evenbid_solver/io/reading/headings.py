"""What a heading says of its money: "Media Cost (EUR, micros)" is `mediacost`, in micros of euros."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from evenbid_solver.model.currencies import PER_DOLLAR

CURRENCY_SIGNS = {
    "$": "USD CAD AUD NZD SGD HKD MXN ARS CLP COP TWD BRL",
    "¥": "JPY CNY",
    "kr": "SEK NOK DKK ISK",
    "€": "EUR",
    "£": "GBP",
    "₹": "INR",
    "₽": "RUB",
    "₩": "KRW",
    "₺": "TRY",
    "₫": "VND",
    "₪": "ILS",
    "฿": "THB",
    "₱": "PHP",
    "円": "JPY",
    "元": "CNY",
    "zł": "PLN",
    "kč": "CZK",
    "rp": "IDR",
    "rmb": "CNY",
    "us$": "USD",
    "r$": "BRL",
    "c$": "CAD",
    "ca$": "CAD",
    "a$": "AUD",
    "au$": "AUD",
    "nz$": "NZD",
    "s$": "SGD",
    "hk$": "HKD",
    "mx$": "MXN",
    "nt$": "TWD",
    "cn¥": "CNY",
    "jp¥": "JPY",
    **{code.lower(): code for code in PER_DOLLAR},
}
"""The currencies that each sign or code may stand for, the likeliest first."""

_CURRENCY_WORDS = CURRENCY_SIGNS | {
    "dollars": CURRENCY_SIGNS["$"],
    "dollar": CURRENCY_SIGNS["$"],
    "bucks": "USD",
    "euro": "EUR",
    "euros": "EUR",
    "pounds": "GBP",
    "yen": "JPY",
    "yuan": "CNY",
    "rupiah": "IDR",
    "rupees": "INR",
}
_SCALES = {"micro": "micros", "nano": "nanos", "cent": "cents", "pence": "cents", "fen": "cents"}
_BASES = {"cpm": "cpm", "tkp": "cpm", "perimpression": "impression"}
_IDLE_WORDS = {"in", "utc", "gmt", "%"}
_CURRENCY_NAMES = {
    "(?:us|u\\.s\\.|united states) dollars?|(?<=media cost )dollars(?= cpm)": "usd",
    "canadian dollars?": "cad",
    "australian dollars?": "aud",
    "new zealand dollars?": "nzd",
    "singapore dollars?": "sgd",
    "hong kong dollars?": "hkd",
    "(?:british )?pounds? sterling|british pounds?": "gbp",
    "swiss francs?": "chf",
    "swedish kron(?:a|or)": "sek",
    "norwegian kroner?": "nok",
    "danish kroner?": "dkk",
}
ANY_CURRENCY_NAME = "|".join(_CURRENCY_NAMES)
_PHRASES = (
    *((rf"\b(?:{name})\b", code) for name, code in _CURRENCY_NAMES.items()),
    (r"\be ?cpm\b", "cpm"),
    (r"(?:per|/) ?(?:1[,.]?000|thousand|mille|k)\b(?: ?imp[a-z]*)?", " cpm "),
    (r"(?:per|/) ?imp[a-z]*", " perimpression "),
    (r"\b(?:advertiser|adv|partner|account|local|buyer|billing) currency|\blocal$", " "),
    (r"(?<=[a-z]{3})(?:in)?(micros|nanos|cpm|usd|bucks|dollars)(?=\b|usd|in)", r" \1 "),
)
_CODE_PAGE_SIGNS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252") for byte in (0x80, 0xA0, 0xA3, 0xA5, *range(0xC0, 0x100))
}


def folded(text: str) -> str:
    """Text with ordinary digits and spaces, and with the signs and letters of Windows-1252."""
    return unicodedata.normalize("NFKC", text.translate(_CODE_PAGE_SIGNS))


def legible(name: str) -> str:
    """A heading as it is reported. Bytes that are not UTF-8 are most often Windows-1252."""
    return name.translate(_CODE_PAGE_SIGNS).encode(errors="replace").decode().strip()


@dataclass(frozen=True)
class Heading:
    """None, or no currency, where the heading does not say."""

    stem: str
    basis: str | None = None
    """What an amount pays for: "cpm" or "impression"."""
    scale: str | None = None
    """One of micros, nanos and cents."""
    currencies: tuple[str, ...] = ()


@lru_cache(maxsize=4096)
def read_heading(name: str) -> Heading:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2}|In[A-Z])|_", " ", folded(name[:200]))
    text = spaced.casefold().strip()
    for phrase, word in _PHRASES:
        text = re.sub(phrase, word, text)
    stem, basis, scale, currencies = "", None, None, ""
    for word in re.findall(r"\b[a-z]{1,2}[$¥]|[^\W_]+|[^\w\s]", text):
        if word in _BASES:
            basis = _BASES[word]
        elif (part := _SCALES.get(word.removesuffix("s"))) and scale in (None, part):
            scale = part
            currencies = currencies or {"pence": "GBP", "fen": "CNY"}.get(word, "")
        elif word in _CURRENCY_WORDS:
            currencies = min(currencies or _CURRENCY_WORDS[word], _CURRENCY_WORDS[word], key=len)
        elif word.isalnum() and word not in _IDLE_WORDS:
            stem += word
    return Heading(stem, basis, scale, tuple(currencies.split()))
