"""The made-up people behind the demo's auctions: where they are, and whether they click and buy."""

import random
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T")

SIZES = {(300, 250): 0.7, (728, 90): 0.3}
COUNTRIES = {"USA": 0.45, "CAN": 0.1, "GBR": 0.2, "AUS": 0.1, "JPN": 0.15}
PHONE_SHARE = 0.6
_CLICK_RATES = {
    "news.example": 0.012,
    "recipes.example": 0.035,
    "sport.example": 0.02,
    "weather.example": 0.008,
    "travel.example": 0.045,
    "puzzles.example": 0.025,
}
_SITES = {site: 1 / rank for rank, site in enumerate(_CLICK_RATES, 1)}
_CONVERSIONS_A_CLICK = 0.2
_PHONE, _DESKTOP = 4, 2


@dataclass(frozen=True)
class Visit:
    """A bid request, and what would follow if its ad were shown."""

    request: dict[str, Any]
    clicks: bool
    converts: bool


def draw_visit(rng: random.Random, request_id: int) -> Visit:
    def one_of(shares: dict[T, float]) -> T:
        return rng.choices(list(shares), list(shares.values()))[0]

    (width, height), site = one_of(SIZES), one_of(_SITES)
    device = {
        "devicetype": _PHONE if rng.random() < PHONE_SHARE else _DESKTOP,
        "geo": {"country": one_of(COUNTRIES)},
    }
    imp = {"id": "1", "banner": {"w": width, "h": height}}
    request = {"id": str(request_id), "at": 2, "imp": [imp], "site": {"domain": site}, "device": device}
    return Visit(request, rng.random() < _CLICK_RATES[site], rng.random() < _CONVERSIONS_A_CLICK)
