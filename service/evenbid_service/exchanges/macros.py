"""The end of each kind of notice URL: the macros that the exchange fills in."""

from typing import NamedTuple

from evenbid_service.exchanges.settings import Exchange, NoticeMacros


class UrlEnds(NamedTuple):
    """Each is empty or starts with `&`. `markup` is for the billing URL where it stands in a creative."""

    win: str
    billing: str
    loss: str
    markup: str


def url_ends(exchange: Exchange) -> UrlEnds:
    return UrlEnds(
        _end(exchange, exchange.win_macros),
        _end(exchange, exchange.billing_macros),
        _end(exchange, exchange.loss_macros, reason=exchange.loss_reason_macro),
        _end(exchange, exchange.billing_macros, exchange.markup_macros),
    )


def _end(exchange: Exchange, *overrides: NoticeMacros, reason: str = "") -> str:
    price, least = exchange.price_macro, exchange.min_to_win_macro
    for macros in overrides:
        price = price if macros.price is None else macros.price
        least = least if macros.min_to_win is None else macros.min_to_win
    if exchange.lacks_price_keys:
        least = ""  # With no keys, a plain minimum in CPM would be read in the unit of the encrypted price.
    return "".join(
        f"&{name}={macro}" for name, macro in (("reason", reason), ("min", least), ("price", price)) if macro
    )
