"""The two bidders. Each is asked for a `bid`, and is later given the `notice`s of that bid."""

import math
import re

import numpy as np

from benchmarks.markets.situations import SIGMA

AUCTIONS_AN_UPKEEP, MOST_UPKEEPS = 40, 250


def configuration(flight, tables):
    situation = flight.situation
    lines = ["[[exchange]]", 'id = "x"', "losses_are_final = false"]
    if situation.announces_wins:
        lines.append('charge_on = "billing"')
    rate = situation.stated_traffic * len(flight.time_s) / situation.flight_s / len(situation.medians_cpm)
    floors = ", ".join(f"{{ floor = {floor}, share = 1 }}" for floor in situation.floors_cpm)
    for number, (buyer, budget_cpm) in enumerate(zip(situation.buyers, flight.budgets_cpm, strict=True)):
        lines.append(f"""
            [[campaign]]
            id = "{number}"
            budget = {budget_cpm / 1000:.9f}
            duration = {situation.flight_s}
            notice_window = {situation.window_s}
            max_bid = {buyer.max_bid}
            policy = "{"fluid" if situation.has_model and not tables else "auto"}"
            {f"max_cpa = {flight.max_cpa_cpm / 1000}" if flight.max_cpa_cpm else ""}
            {situation.keys}
            [[campaign.creative]]
            id = "ad"
            width = 300
            height = 250
            adomain = ["example.com"]
            markup = "${{EVENBID_CONVERSION_URL}}"
        """)
        for site in np.flatnonzero(buyer.values):
            lines += ["[[campaign.source]]", f'id = "{site}"', f'match = {{ domains = ["{site}.example"] }}']
            lines.append(f'auction = "{"first" if situation.first_price else "second"}_price"')
            if situation.conversion_rates:
                lines += ["impression_value = 0", f"conversion_value = {buyer.values[site]}"]
                parts = np.array_split(np.sort(flight.rate), 8) if situation.rate_spread else [flight.rate]
                bands = ", ".join(f"{{ conversion_rate = {part.mean()}, share = 1 }}" for part in parts)
                lines.append(f"conversion_rates = [{bands}]")
            else:
                lines.append(f"impression_value = {buyer.values[site]}")
            if situation.has_model:
                median_cpm = situation.stated_price * situation.medians_cpm[site]
                lines += [f"rate = {rate}", f"floors = [{floors}]"]
                lines.append(f'price = {{ law = "lognormal", median = {median_cpm}, sigma = {SIGMA} }}')
    return "\n".join(lines)


class ServedBidder:
    """The service in a `Sandbox`, spoken to over OpenRTB."""

    def __init__(self, flight, sandbox):
        self._flight, self._sandbox = flight, sandbox
        self._start_s, self._upkeep_s = sandbox.now_s, 0.0
        upkeeps = min(len(flight.time_s) / AUCTIONS_AN_UPKEEP, MOST_UPKEEPS)
        self._upkeep_every_s = flight.situation.flight_s / upkeeps

    def _call(self, time_s, method, target, body=b""):
        self._sandbox.advance_to(self._start_s + time_s)
        if time_s >= self._upkeep_s:
            self._upkeep_s = time_s + self._upkeep_every_s
            self._sandbox.upkeep()
        reply = self._sandbox.request(method, target, body)
        assert reply.status in (200, 204), reply
        return reply

    def bid(self, row):
        flight = self._flight
        imp = {"id": "1", "banner": {"w": 300, "h": 250}, "bidfloor": float(flight.floor_cpm[row])}
        if flight.situation.rate_spread:
            imp["ext"] = {"conversion_rate": float(flight.rate[row])}
        request = {"id": str(row), "imp": [imp], "site": {"domain": f"{flight.site[row]}.example"}}
        request["at"] = 1 if flight.situation.first_price else 2
        reply = self._call(float(flight.time_s[row]), "POST", "/openrtb2/x", request)
        if reply.status == 204:
            return None
        bid = reply.json()["seatbid"][0]["bid"][0]
        return int(bid["cid"]), bid["price"], bid

    def notice(self, time_s, kind, row, buyer, bid, paid_cpm):
        url = bid[{"win": "nurl", "bill": "burl", "loss": "lurl", "conversion": "adm"}[kind]]
        macros = {"PRICE": f"{paid_cpm:.6f}" if paid_cpm else "", "LOSS": "102" if kind == "loss" else "0"}
        if self._flight.situation.tells_minimum:
            macros["MIN_TO_WIN"] = f"{self._flight.price_cpm[row]:.6f}"
        self._call(time_s, "GET", re.sub(r"\$\{AUCTION_(\w+)\}", lambda name: macros.get(name[1], ""), url))


class DualDescentBidder:
    """Each campaign bids a level times the value, and the highest bid is sent.

    The log of the level takes a gradient step at each auction, on the gap between even and notified spend.
    It starts where the configured model would spend the budget. At first price it bids 60% of that.
    A second level does the same for a cost cap, and the lower one counts. Each site's conversion rate is
    corrected by the conversions that were due, for which it is told their mean delay. It holds no money.
    """

    SHADE, PRIOR_CONVERSIONS = 0.6, 5.0

    def __init__(self, flight):
        self._flight, situation = flight, flight.situation
        self._stated = flight.rate if situation.rate_spread else np.full(len(flight.rate), flight.rate.mean())
        self._levels = np.array([self._opening(number) for number in range(len(situation.buyers))])
        self._cap_levels = self._levels.copy()
        self._left_cpm, self._time_s, self._row = flight.budgets_cpm.copy(), 0.0, 0
        self._seen, self._due, self._not_due = np.zeros((3, len(situation.medians_cpm)))

    def _opening(self, number):
        flight, situation = self._flight, self._flight.situation
        buyer = situation.buyers[number]
        values = np.array(buyer.values)[flight.site] * self._stated
        if not situation.has_model:
            return buyer.max_bid / 10 / values.mean()
        prices_cpm = np.maximum(situation.stated_price * flight.usual_cpm, flight.floor_cpm)
        levels = np.geomspace(0.01, 2 * buyer.max_bid, 300) / values[values > 0].mean()
        for level in levels:
            bids_cpm = np.minimum(
                level * values * (self.SHADE if situation.first_price else 1), buyer.max_bid
            )
            won = bids_cpm >= prices_cpm
            spent_cpm = (bids_cpm if situation.first_price else prices_cpm) @ won
            is_over_cap = spent_cpm > (flight.max_cpa_cpm or math.inf) * max(self._stated @ won, 1e-9)
            if spent_cpm * situation.stated_traffic >= flight.budgets_cpm[number] or is_over_cap:
                break
        return level

    def _step(self, buyer):
        """For each CPM by which spend trails. It is larger at first, to leave a wrong start quickly."""
        flight = self._flight
        time_left = max(1 - self._time_s / flight.situation.flight_s, 0.01)
        pace_cpm = np.maximum(self._left_cpm / time_left, 0.2 * flight.budgets_cpm)[buyer]
        return 20 * max(1.0, 0.3 / math.sqrt(1 - time_left + 0.002)) / pace_cpm

    def _factor(self, site):
        if self._flight.situation.conversion_delay_s is None:
            return 1.0
        return (self._seen[site] + self.PRIOR_CONVERSIONS) / (self._due[site] + self.PRIOR_CONVERSIONS)

    def bid(self, row):
        flight, situation = self._flight, self._flight.situation
        time_s, site, floor_cpm = flight.time_s[row], flight.site[row], flight.floor_cpm[row]
        share = (time_s - self._time_s) / (situation.flight_s - self._time_s)
        self._levels *= np.exp(np.minimum(self._step(...) * share * self._left_cpm.clip(0), 0.5))
        ripened = -math.expm1((self._time_s - time_s) / (situation.conversion_delay_s or 1e-9))
        self._due, self._not_due = self._due + ripened * self._not_due, (1 - ripened) * self._not_due
        self._time_s = time_s
        if flight.max_cpa_cpm:
            self._levels = np.minimum(self._levels, 1.3 * self._cap_levels)
            self._cap_levels = np.minimum(self._cap_levels, 1.3 * self._levels)
        levels = np.minimum(self._levels, self._cap_levels) if flight.max_cpa_cpm else self._levels

        bids_cpm = []
        for buyer, level, left_cpm in zip(situation.buyers, levels, self._left_cpm, strict=True):
            willing_cpm = level * buyer.values[site] * self._stated[row] * self._factor(site)
            shaded_cpm = max(self.SHADE * willing_cpm, floor_cpm) if situation.first_price else willing_cpm
            bids_cpm.append(min(shaded_cpm, willing_cpm, buyer.max_bid, left_cpm))
        self._levels = np.minimum(self._levels, 1e9)
        best = int(np.argmax(bids_cpm))
        return (best, float(bids_cpm[best]), None) if bids_cpm[best] >= max(floor_cpm, 1e-6) else None

    def notice(self, time_s, kind, row, buyer, bid, paid_cpm):
        flight, site = self._flight, self._flight.site[row]
        if kind == "conversion":
            self._seen[site] += 1
        elif kind == ("win" if flight.situation.announces_wins else "bill"):
            step = self._step(buyer)
            self._left_cpm[buyer] -= paid_cpm
            self._not_due[site] += self._stated[row]
            self._levels[buyer] *= math.exp(-min(step * paid_cpm, 0.5))
            if flight.max_cpa_cpm:
                allowed_cpm = flight.max_cpa_cpm * self._stated[row] * self._factor(site)
                self._cap_levels[buyer] *= math.exp(step * (allowed_cpm - paid_cpm))
