"""One spelling for each domain, code and country, so that lists from different senders compare."""

import re
from collections.abc import Callable, Iterable

import iso3166

Speller = Callable[[Iterable[str]], Iterable[str]]

_AUTHORITY = re.compile(r"(?:[a-z]+://|//)?([^/?#]*)")
_PLAIN_HOSTS = re.compile(r"[a-z0-9,.-]*")
_MIME_ALIASES = {
    "image/jpg": "image/jpeg",
    "audio/mp3": "audio/mpeg",
    "application/x-mpegurl": "application/vnd.apple.mpegurl",
    "application/x-javascript": "application/javascript",
    "text/javascript": "application/javascript",
    "application/xhtml+xml": "text/html",
}


def words(entries: Iterable[str]) -> list[str]:
    """The codes in a list, in lower case, also where one entry holds several."""
    return " ".join(entries).lower().replace(",", " ").replace(";", " ").split()


def hosts(entries: Iterable[str]) -> list[str]:
    """The bare host names in a list of domains or URLs: in lower case, with no `www.`."""
    text = f",{','.join(entries)},".lower()
    if _PLAIN_HOSTS.fullmatch(text) and ",." not in text and ".," not in text:
        return text.replace(",www.", ",").replace(",", " ").split()
    return [host for host in map(_host, words([text])) if host]


def _host(address: str) -> str:
    authority = _AUTHORITY.match(address)
    host = authority[1].rpartition("@")[2].partition(":")[0] if authority else ""
    return host.strip("*.").removeprefix("www.")


def host_spellings(host: str) -> set[str]:
    """An ASCII host, and the same in its own script. Requests may use either."""
    if "xn--" not in host:
        return {host}
    try:
        return {host, host.encode().decode("idna")}
    except UnicodeError:
        return {host}


def with_parents(host: str) -> list[str]:
    """`a.example.com`, `example.com` and `com`."""
    found = [host := host[-253:]]
    while host := host.partition(".")[2]:
        found.append(host)
    return found


def bundle_id(text: str) -> str:
    """An app's id in lower case. Apple's come both as `id123` and as `123`."""
    text = text.strip().lower()
    return text[2:] if text[:2] == "id" and text[2:].isdigit() else text


def country_spellings(code: str) -> tuple[str, ...]:
    """A country's three-letter code, then its other codes; nothing if it is unknown."""
    if (code := code.strip().upper()) == "UK":
        code = "GB"
    country = iso3166.countries_by_alpha3.get(code) or iso3166.countries_by_alpha2.get(code)
    if country is None:
        return ()
    return (country.alpha3, country.alpha2, *(("UK",) if country.alpha2 == "GB" else ()))


def seats(entries: Iterable[str]) -> set[str]:
    """Seat ids in lower case. Unlike codes, they may hold spaces."""
    return {part.strip().lower() for entry in entries for part in (entry, *entry.split(","))} - {""}


def mimes(entries: Iterable[str]) -> set[str]:
    """Media types in lower case, with common misnomers put right."""
    return {_MIME_ALIASES.get(word, word) for word in words(entries)}


def mime_is_allowed(mime: str, allowed: frozenset[str]) -> bool:
    return mime in allowed or "*/*" in allowed or f"{mime.partition('/')[0]}/*" in allowed


def allows_images(allowed: frozenset[str]) -> bool:
    return any(mime.startswith(("image/", "*/")) for mime in allowed)


def bundle_ids(entries: Iterable[str]) -> list[str]:
    return [bundle_id(word) for word in words(entries)]
