"""An exchange's check of a response against a clean request, sharing no code with the bidder."""

import json
import re
from fractions import Fraction

from tests.openrtb.pipeline import bids_of

MEDIA = {1: "banner", 2: "video", 3: "audio", 4: "native"}


def exact(number):
    return Fraction(str(number))


def under(name, listed, joint):
    """Whether a domain (joint ".") or category (joint "-") is in the list, or below an entry."""
    name = name.lower()
    return any(
        name == entry or (name.endswith(f".{entry}") if joint == "." else name.startswith(f"{entry}-"))
        for entry in map(str.lower, listed)
    )


def broken_rules(request, response, rates):
    """The names of all rules that the response breaks."""
    broken = set()
    if response and response["id"] != request["id"]:
        broken.add("id")
    for bid in bids_of(response):
        (imp,) = (imp for imp in request["imp"] if imp["id"] == bid["impid"])
        medium = imp.get(MEDIA[bid["mtype"]])
        if medium is None:
            broken.add("mtype")
            continue
        deal = next((d for d in imp.get("pmp", {}).get("deals", []) if d["id"] == bid.get("dealid")), {})
        checks = _lists(request, imp, medium, deal, bid) | _money(request, imp, medium, deal, bid, rates)
        checks |= {1: _banner, 2: _player, 3: _player, 4: _native}[bid["mtype"]](medium, bid)
        broken |= {rule for rule, kept in checks.items() if not kept}
    return broken


def _lists(request, imp, medium, deal, bid):
    categories, domains = bid.get("cat", []), bid.get("adomain", [])
    same_taxonomy = request.get("cattax", 1) == bid.get("cattax", 1)

    def allows(owner, key, test):
        return not owner.get(key) or test(owner[key])

    return {
        "bcat": not any(under(category, request.get("bcat", []), "-") for category in categories),
        "cattax": same_taxonomy or not categories or not (request.get("bcat") or request.get("acat")),
        "acat": allows(request, "acat", lambda ok: categories and all(under(c, ok, "-") for c in categories)),
        "badv": not any(under(domain, request.get("badv", []), ".") for domain in domains),
        "bapp": bid.get("bundle") not in request.get("bapp", []),
        "battr": not set(bid.get("attr", [])) & set(medium.get("battr", [])),
        "api": set(bid.get("apis", [])) <= set(medium.get("api", [])),
        "wseat": allows(request, "wseat", lambda seats: bid["seat"] in seats),
        "bseat": bid["seat"] not in request.get("bseat", []),
        "wlang": allows(request, "wlang", lambda languages: bid.get("language") in languages),
        "secure": not imp.get("secure") or "http://" not in re.sub(r'xmlns=\\?"\S+', "", bid["adm"]),
        "dealid": bool(deal) == ("dealid" in bid),
        "private_auction": bool(deal) or not imp.get("pmp", {}).get("private_auction"),
        "deal.wseat": allows(deal, "wseat", lambda seats: bid["seat"] in seats),
        "wadomain": allows(deal, "wadomain", lambda ok: domains and all(under(d, ok, ".") for d in domains)),
    }


def _money(request, imp, medium, deal, bid, rates):
    seconds = bid.get("dur")

    def by_duration(owner):
        bands = [
            b for b in owner.get("durfloors", []) if b.get("mindur", 0) <= seconds <= b.get("maxdur", 1e9)
        ]
        return max([exact(owner.get("mincpmpersec", 0)) * seconds, *(exact(b["bidfloor"]) for b in bands)])

    floor, owner = max(exact(deal.get("bidfloor", 0)), by_duration(deal) if seconds else 0), deal
    if not floor:
        floor, owner = (seconds and by_duration(medium)) or exact(imp.get("bidfloor", 0)), imp
    floor_rate = rates.get(owner.get("bidfloorcur", "USD"))
    if floor and floor_rate is None:
        return {"bidfloorcur": False}
    least = floor * exact(floor_rate or 1) / exact(rates[bid["cur"]])
    price = exact(bid["price"])
    return {
        "cur": bid["cur"] in (request.get("cur") or ["USD"]),
        "floor": price >= least and price > 0 and (price * 10**6).denominator == 1,
        "fixed price": deal.get("at") != 3 or price - least < Fraction(2, 10**6),
    }


def _banner(banner, bid):
    width, height = bid["w"], bid["h"]
    return {
        "size": any(
            size.get("w", 0) in (0, width)
            and size.get("h", 0) in (0, height)
            and width * size.get("hratio", 0) == height * size.get("wratio", 0)
            for size in banner.get("format") or [banner]
        )
        or (width <= banner.get("wmax", 0) and height <= banner.get("hmax", 0)),
        "btype": 3 not in banner.get("btype", []) or "<script" not in bid["adm"],
    }


def _player(player, bid):
    mimes = re.findall(r'type="([^"]+)"', bid["adm"])
    return {
        "mimes": not player.get("mimes") or bool(set(mimes) & set(player["mimes"])),
        "duration": player.get("minduration", 0) <= bid["dur"] <= (player.get("maxduration") or 1e9),
        "rqddurs": bid["dur"] in (player.get("rqddurs") or [bid["dur"]]),
        "protocols": bid["protocol"] in (player.get("protocols") or [bid["protocol"]]),
    }


def _native(native, bid):
    wanted, sent = json.loads(native["request"]), json.loads(bid["adm"])
    same_wrapping = ("native" in wanted) == ("native" in sent)
    wanted = {asset["id"]: asset for asset in wanted.get("native", wanted)["assets"]}
    sent = {asset["id"]: asset for asset in sent.get("native", sent)["assets"]}

    def fits(asked, given):
        if "img" in asked:
            asked, given = asked["img"], given["img"]
            return all(
                given[side] >= asked[f"{side}min"]
                if f"{side}min" in asked
                else asked.get(side, 0) in (0, given[side])
                for side in "wh"
            )
        kind, key = ("title", "text") if "title" in asked else ("data", "value")
        return len(given[kind][key]) <= (asked[kind].get("len") or 1e9)

    return {
        "required assets": same_wrapping
        and all(id_ in sent for id_ in wanted if wanted[id_].get("required")),
        "assets": all(id_ in wanted and fits(wanted[id_], sent[id_]) for id_ in sent),
    }
