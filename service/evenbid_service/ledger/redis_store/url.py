"""A Redis URL, read and checked. No message repeats a value from it, as that may be a password."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, unquote, urlsplit

from evenbid_service.ledger.store import TIMEOUT_S
from evenbid_solver.errors import EvenbidError

Address = tuple[str, int]
"""A host and a port, or a Unix socket's path and 0."""

_FLAGS = dict.fromkeys(("1", "t", "true", "y", "yes"), True) | dict.fromkeys(
    ("0", "f", "false", "n", "no"), False
)


@dataclass(frozen=True)
class RedisUrl:
    """Where the ledger is. With `service`, the addresses are Sentinels that watch a primary of that name."""

    name: str
    addresses: tuple[Address, ...]
    service: str | None
    replicas: int
    options: dict[str, Any] = field(repr=False)
    """Arguments for a server's client."""
    sentinel_options: dict[str, Any] = field(repr=False)

    def without_passwords(self, text: str) -> str:
        for options in (self.options, self.sentinel_options):
            for password in filter(None, map(options.get, ("password", "ssl_password"))):
                text = text.replace(password, "***")
        return text


def _within(kind: Callable[[str], float], least: float) -> Callable[[str], float]:
    def read(text: str) -> float:
        if not least <= (number := kind(text)) < inf:
            raise ValueError
        return number

    return read


def _one_of(*words: str) -> Callable[[str], str]:
    return lambda text: words[words.index(text.lower())]


def _existing(path: str) -> str:
    Path(path).stat()
    return path


_Option = tuple[Callable[[str], Any], str]
"""How to read an option's value, and what it should be."""
_TEXT: _Option = (str, "text")
_FLAG: _Option = (lambda text: _FLAGS[text.lower()], "true or false")
_COUNT: _Option = (_within(int, 0), "a whole number, 0 or more")
_TIMEOUT: _Option = (_within(float, 0.01), "seconds, 0.01 or more")
_FILE: _Option = (_existing, "the path of a file that exists")
_OPTIONS: dict[str, _Option] = {
    "replicas": _COUNT,
    "db": _COUNT,
    "username": _TEXT,
    "password": _TEXT,
    "client_name": (lambda text: re.findall(r"\A[!-~]+\Z", text)[0], "a name with no spaces"),
    "socket_timeout": _TIMEOUT,
    "socket_connect_timeout": _TIMEOUT,
    "socket_keepalive": _FLAG,
    "health_check_interval": _COUNT,
    "max_connections": (_within(int, 4), "4 or more, as several threads use the ledger at once"),
}
_TLS_OPTIONS: dict[str, _Option] = {
    "ssl_ca_certs": _FILE,
    "ssl_ca_path": _FILE,
    "ssl_ca_data": _TEXT,
    "ssl_certfile": _FILE,
    "ssl_keyfile": _FILE,
    "ssl_password": _TEXT,
    "ssl_ciphers": _TEXT,
    "ssl_cert_reqs": (_one_of("none", "optional", "required"), "none, optional or required"),
    "ssl_check_hostname": _FLAG,
}
_SENTINEL_OPTIONS: dict[str, _Option] = {"sentinel_username": _TEXT, "sentinel_password": _TEXT}
# Common in a URL that other programs share, and of no consequence here.
_IGNORED: dict[str, _Option] = {
    "protocol": (_one_of("2", "3"), "2 or 3"),
    "retry_on_timeout": _FLAG,
    "socket_read_size": _COUNT,
    "lib_name": _TEXT,
    "lib_version": _TEXT,
    "encoding": (_one_of("utf-8", "utf8"), "utf-8"),
    "decode_responses": (_one_of("0", "false", "no"), "false, as the ledger keeps bytes"),
}


def read_url(url: str) -> RedisUrl:
    scheme, _, rest = url.partition("://")
    location, _, query = rest.partition("?")
    netloc, _, path = location.partition("/")
    credentials, _, hosts = netloc.rpartition("@")
    has_sentinels, has_tls = scheme.endswith("+sentinel"), scheme.startswith("rediss")
    service, database = None, ""
    try:
        if scheme == "unix":
            addresses: tuple[Address, ...] = ((unquote(f"/{path}"), 0),)
            sound = bool(path)
        else:
            addresses = tuple(_address(host, 26379 if has_sentinels else 6379) for host in hosts.split(","))
            service, _, database = path.partition("/") if has_sentinels else (None, "", path)
            sound = service != "" if has_sentinels else len(addresses) == 1
            sound = sound and bool(re.fullmatch(r"[0-9]*", database)) and "@" not in path + query
    except ValueError:
        sound = False
    if not sound or "#" in url:
        kind = "redis+sentinel" if has_sentinels else "redis"
        form = "HOST:PORT,HOST:PORT/NAME" if has_sentinels else "HOST:PORT/DATABASE"
        raise EvenbidError(
            f"the ledger's URL can't be read; write {kind}://USER:PASSWORD@{form}, "
            "and percent-encode any of / ? # @ in the password"
        )

    name = f"{scheme}://{','.join(map(shown_address, addresses))}{f'/{service}' if service else ''}"
    known = _OPTIONS | (_TLS_OPTIONS if has_tls else {}) | (_SENTINEL_OPTIONS if has_sentinels else {})
    options: dict[str, Any] = {
        "db": int(database or 0),
        "socket_timeout": TIMEOUT_S,
        "socket_connect_timeout": TIMEOUT_S,
    }
    options |= _read_options(query, known, name)
    username, _, password = map(unquote, credentials.partition(":"))
    given: dict[str, Any] = {"username": username, "password": password, "ssl": has_tls}
    options |= {key: value for key, value in given.items() if value}
    sentinel_options = {key: value for key, value in options.items() if key.startswith("ssl")}
    sentinel_options |= {key: options.pop(f"sentinel_{key}", None) for key in ("username", "password")}
    replicas = int(options.pop("replicas", 0))
    name += f"/{options['db']}" if options["db"] else ""
    return RedisUrl(name, addresses, service and unquote(service), replicas, options, sentinel_options)


def shown_address(address: Address) -> str:
    host, port = address
    return host if not port else f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _address(text: str, default_port: int) -> Address:
    parts = urlsplit(f"//{text}")
    if not parts.hostname:
        raise ValueError
    parts.hostname.encode("idna")
    return unquote(parts.hostname), parts.port or default_port


def _read_options(query: str, known: dict[str, _Option], name: str) -> dict[str, Any]:
    options = {}
    for key, (text, *again) in parse_qs(query, keep_blank_values=True).items():
        read, expected = (known | _IGNORED).get(key, (None, ""))
        if key in _TLS_OPTIONS and not read:
            cure = f"{key} needs TLS, so begin the URL with rediss"
        elif not read:
            shown = key if re.fullmatch(r"[a-z_]{1,30}", key) else "one of them"
            cure = f"{shown} is not among {', '.join(known)}"
        elif again:
            cure = f"give {key} once"
        else:
            try:
                options[key] = read(text)
                continue
            except (ValueError, LookupError, OSError):
                cure = f"{key} must be {expected}"
        raise EvenbidError(f"the URL of the ledger at {name} has an unknown or wrong option: {cure}")
    return {key: value for key, value in options.items() if key in known}
