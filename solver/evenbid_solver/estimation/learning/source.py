"""One source's learned model, and the decision that it has moved enough to matter."""

from hashlib import blake2b
from math import log2, sqrt
from typing import Any

import numpy as np
import orjson

from evenbid_solver.estimation.learning.evidence import NEUTRAL_SIGMA
from evenbid_solver.estimation.learning.exploration import (
    MOST_SLOPE_SHARE,
    TO_BIN_EDGES,
    TO_TWO_DIGITS,
    Exploration,
)
from evenbid_solver.estimation.learning.prices import Prices
from evenbid_solver.estimation.learning.traffic import (
    LEAST_AUCTIONS,
    Sums,
    Traffic,
    conversion_sums,
    drift,
    floor_sums,
    pool,
    pooled_floors,
)
from evenbid_solver.model.campaign import ConversionBand, FloorBand, Source
from evenbid_solver.model.law_specs import LawSpec, Lognormal

_LEARNED = {"rate", "auction", "price", "floors", "conversion_rates"}
_MOST_BANDS = 16
_MOST_GROUPS = 6
_MOST_FLOORS = 8
_WINS_PER_GROUP = 150
_HIDDEN_SHARE = 0.9
_SLOPE_BIDS, _SLOPE_BIDS_IF_GUESSED, _LEAST_SLOPE_SHARE = 0.4, 1.0, 0.03
_COST_OF_A_SOLVE = 20.0


def _digest(value: object) -> str:
    def plain(part: object) -> object:
        return sorted(part) if isinstance(part, set | frozenset) else str(part)

    return blake2b(orjson.dumps(value, plain, orjson.OPT_SORT_KEYS), digest_size=8).hexdigest()


class SourceLearner:
    """`model` is the configured source until the evidence says otherwise, part by part."""

    def __init__(
        self, source: Source, window_s: float, horizon_s: float, state: dict[str, Any] | None = None
    ) -> None:
        self._configured = self._prior = self.model = source
        keys = source.model_dump()
        match = keys.pop("match")
        allowed = {key: rule for key, rule in dict(match or {}).items() if not key.startswith("blocked_")}
        self._digests = {"match": _digest(match), "allowed": _digest(allowed), "source": _digest(keys)}
        # Other matching rules make another market, but a block list that is refreshed every day does not.
        stored = state["digests"] if state else {}
        is_same = any(stored.get(key) == self._digests[key] for key in ("match", "allowed"))
        state = state if state and is_same else {}
        self.traffic = Traffic(source, horizon_s, state.get("traffic"))
        self.prices = Prices(source, window_s, horizon_s, state.get("prices"))
        self._values, self._floors = conversion_sums(source), floor_sums(source)
        self.has_learned_prices = False
        self._checked_at = self._revised_at = 0.0
        self._gaps: dict[str, float] = {}
        self._guess: list[float] | None = None
        if source.price is None and state.get("guess"):
            self.begin(*state["guess"])
        if state and stored["source"] == self._digests["source"]:
            learned = Source.model_validate(keys | state["learned"])
            self.model = source.model_copy(update={key: getattr(learned, key) for key in state["learned"]})
            self._values, self._floors = ({bin_: sums for bin_, *sums in rows} for rows in state["shown"])
            self.has_learned_prices = "price" in state["learned"] and self.model.price != self._prior.price

    @property
    def exploration(self) -> Exploration:
        """Long steps fade as wins gather. A law that was only guessed needs more of them."""
        prices = self.prices
        if not self.has_learned_prices:
            return Exploration(prices.reach)
        share = 0.0
        if prices.curves is not None and prices.hidden_share > _HIDDEN_SHARE and self._has_unlike_auctions:
            scale = _SLOPE_BIDS if self._guess is None else _SLOPE_BIDS_IF_GUESSED
            share = scale * sqrt(prices.curves.size / (prices.wins + 1))
            share = min(2.0 ** round(log2(share)), MOST_SLOPE_SHARE) if share > _LEAST_SLOPE_SHARE else 0.0
        return Exploration(prices.reach, share, TO_TWO_DIGITS if share and self._guess else TO_BIN_EDGES)

    @property
    def _has_unlike_auctions(self) -> bool:
        """Where all are alike, the budget alone sets the bid, and the slope of the law hardly matters."""
        return len(self.model.conversion_rates) > 1 or len(self.model.floors) > 1

    def begin(self, rate: float, median_cpm: float) -> None:
        """Give a source with no law a first guess, which then stands for the configured model."""
        self._guess = [rate, median_cpm]
        guess = {"rate": min(rate, 1e15), "price": Lognormal(median=median_cpm, sigma=NEUTRAL_SIGMA)}
        self.model = self._prior = self._configured.model_copy(update=guess)
        self.traffic.prior = self.prices.prior = self._prior

    def revise(self) -> bool:
        """Whether `model` has changed."""
        if self.model.price is None:
            return False
        changes: dict[str, Any] = {}
        traffic, prices = self.traffic, self.prices
        is_guessed = self._guess is not None and not self.has_learned_prices
        rate = traffic.rate(self.model.rate or 0.0)
        if rate != self.model.rate:
            changes["rate"] = min(rate, 1e15)

        if traffic.seen - self._checked_at >= min(max(LEAST_AUCTIONS, traffic.seen / 4), 1000):
            self._checked_at = traffic.seen
            was_first_price = self.model.auction == "first_price"
            if traffic.is_first_price(was_first_price) != was_first_price:
                changes["auction"] = "second_price" if was_first_price else "first_price"
            self._gaps["floors"] = drift(self._floors, traffic.all_floors())
            if self.model.conversion_value:
                self._gaps["values"] = drift(self._values, traffic.conversion_rates())
        if prices.needs_fit():
            floors_cpm = [max(band.floor, self.model.floor) for band in self._pooled_floors()]
            prices.fit(self._group_bands, () if self.model.soft_floor else floors_cpm)
            self._gaps["prices"] = 1.0 if is_guessed else prices.gap(self.model, not self.has_learned_prices)

        # An error costs about its square in each auction. Solving waits until that has added up.
        gap, waited = max(self._gaps.values(), default=0.0), traffic.seen - self._revised_at
        if gap and (gap**2 * waited >= _COST_OF_A_SOLVE or 2 * waited >= traffic.seen):
            self.has_learned_prices |= bool(self._gaps.get("prices"))
            if self._gaps.get("prices") or self._gaps.get("values"):
                changes |= self._revise_market()
            if self._gaps.get("floors") or self._gaps.get("prices"):
                changes["floors"] = self._revise_floors()
            self._gaps, self._revised_at = {}, traffic.seen
        if changes:
            self.model = self.model.model_copy(update=changes)
        return bool(changes)

    def _pooled_floors(self) -> tuple[FloorBand, ...]:
        most = _MOST_FLOORS // 2 if self.model.conversion_value else _MOST_FLOORS
        return pooled_floors(floors, most) if (floors := self.traffic.all_floors()) else self.model.floors

    def _revise_floors(self) -> tuple[FloorBand, ...]:
        """The floors as they now come, each with the law of the nearest one fitted or configured."""
        self._floors = self.traffic.all_floors() or self._floors
        curves = self.prices.curves if self.has_learned_prices else None
        laws = curves.laws() if curves else []
        bands = []
        for band in self._pooled_floors():
            own: LawSpec | None = None
            if curves and (group := curves.floor_group(max(band.floor, self.model.floor))) >= 0:
                own = laws[group]
            elif not curves and self._prior.floors:
                own = min(
                    self._prior.floors, key=lambda other: abs(sqrt(other.floor) - sqrt(band.floor))
                ).price
            bands.append(band.model_copy(update={"price": own}))
        return tuple(bands)

    def _group_bands(self, wins: float) -> list[list[int]]:
        """Neighbouring bands that share a price law: more groups as there are more wins to fit them on."""
        if not self.model.conversion_value:
            return [[0]]
        runs = pool(self.traffic.conversion_rates(), _MOST_BANDS)
        if self.prices.hidden_share > _HIDDEN_SHARE:
            # A group's bids rise with its conversion rates. In a wide one, that would pass for a law's slope.
            return [bands for bands, _, _ in runs]
        count = min(int(wins // _WINS_PER_GROUP) + 1, _MOST_GROUPS)
        if any(band.price for band in self._configured.conversion_rates):
            count = _MOST_GROUPS
        weights = np.array([auctions * sqrt(rate + 1e-12) for _, auctions, rate in runs])
        places = ((weights.cumsum() - weights / 2) / weights.sum() * count).astype(int)
        groups: dict[int, list[int]] = {}
        for place, (bands, _, _) in zip(places.tolist(), runs, strict=True):
            groups.setdefault(place, []).extend(bands)
        return list(groups.values())

    def _revise_market(self) -> dict[str, Any]:
        """Conversion rates and prices, which change together because each band has its own law."""
        configured = self._prior
        curves = self.prices.curves if self.has_learned_prices else None
        laws = curves.laws()[: curves.group_of.max() + 1] if curves else []
        price = laws[len(laws) // 2] if curves else configured.price
        if not configured.conversion_value:
            unpriced = (band.model_copy(update={"price": None}) for band in configured.conversion_rates)
            return {"price": price, "conversion_rates": tuple(unpriced)}

        self._values = self.traffic.conversion_rates()
        bands = []
        for members, auctions, rate in pool(self._values, _MOST_BANDS):
            own = None
            if curves and len(laws) > 1:
                own = laws[curves.group_of[max(members, key=lambda band: self._values[band][0])]]
            elif not curves and configured.conversion_rates:
                own = min(configured.conversion_rates, key=lambda b: abs(b.conversion_rate - rate)).price
            bands.append(ConversionBand(conversion_rate=min(rate, 1.0), share=auctions, price=own))
        return {"price": price, "conversion_rates": tuple(bands)}

    def state(self) -> dict[str, Any]:
        shown: tuple[Sums, Sums] = (self._values, self._floors)
        changed = {key for key in _LEARNED if getattr(self.model, key) != getattr(self._configured, key)}
        return {
            "digests": self._digests,
            "guess": self._guess,
            "traffic": self.traffic.state(),
            "prices": self.prices.state(),
            "learned": self.model.model_dump(mode="json", include=changed),
            "shown": [[[bin_, *held] for bin_, held in sums.items()] for sums in shown],
        }
