"""Seeded campaigns and requests, drawn from small pools so that rules often collide."""

import json

from tests.openrtb.pipeline import campaign, creative, vast

SIZES = [(300, 250), (728, 90), (320, 50)]
CATEGORIES = ["IAB1", "IAB1-2", "IAB17", "IAB7-3", "IAB7-39"]
DOMAINS = ["a.example", "shop.a.example", "ba.example", "c.example"]
SEATS, LANGUAGES, APPS = ["7", "8"], ["en", "de"], ["com.a", "123"]
CURRENCIES = ["USD", "EUR", "GBP", "JPY", "CHF"]
MIMES = ["video/mp4", "video/webm", "audio/mpeg"]
SECONDS = [6, 15, 30]
MARKUPS = [
    "<a href='https://a.example'>a</a>",
    "<img src='http://a.example/a'>",
    "<script src='//a'></script>",
]
JUNK = [
    None,
    True,
    -1,
    0,
    1.5,
    1e308,
    10**30,
    "",
    " ",
    "x",
    "nan",
    "\0",
    "é",
    [],
    [[]],
    [None, 1],
    {},
    {"id": 1},
]
FLAGS = {"secure", "private_auction", "required"}


def some(rng, pool):
    return rng.sample(pool, rng.randint(1, 2))


def sparse(rng, chance, **fields):
    return {key: value for key, value in fields.items() if rng.random() < chance}


def random_campaign(rng, number):
    creatives = []
    for index in range(rng.randint(1, 4)):
        kind = rng.choice(["banner", "banner", "video", "audio", "native"])
        facts = {"id": f"ad{index}", "adomain": some(rng, DOMAINS)}
        facts |= sparse(rng, 0.6, cat=some(rng, CATEGORIES), language=rng.choice(LANGUAGES))
        facts |= sparse(rng, 0.3, attr=some(rng, [1, 2, 3]), bundle=rng.choice(APPS))
        facts |= sparse(rng, 0.1, apis=some(rng, [3, 5]), cattax=2)
        if kind == "banner":
            facts["width"], facts["height"] = rng.choice(SIZES)
            facts["markup"] = rng.choice(MARKUPS)
        elif kind != "native":
            facts["markup"] = vast(rng.choice(SECONDS), rng.choice(MIMES), rng.choice(["2.0", "3.0"]))
        creatives.append(creative(kind, **facts))
    rules = [{}, {}, {"deals": "d0"}, {"open_auction_only": True}, {"formats": ["video", "banner"]}]
    sources = [{"id": f"s{index}", "match": match} for index, match in enumerate(some(rng, rules))]
    return campaign(id=f"c{number}", creative=creatives, source=sources, seat=rng.choice([None, *SEATS]))


def _floor(rng):
    return round(rng.uniform(0.01, 6), rng.choice([2, 2, 7]))


def _duration_floors(rng):
    bands = [
        {"maxdur": rng.choice(SECONDS), "bidfloor": _floor(rng)},
        {"mindur": 15, "bidfloor": _floor(rng)},
    ]
    return sparse(rng, 0.2, mincpmpersec=round(rng.uniform(0.01, 0.4), 3), durfloors=some(rng, bands))


def _medium(rng, kind):
    medium = sparse(rng, 0.3, battr=some(rng, [1, 2, 3]), api=some(rng, [3, 5]))
    if kind == "banner":
        sizes = [{"w": width, "h": height} for width, height in SIZES]
        formats = some(rng, [*sizes, {"wratio": 6, "hratio": 5}])
        return medium | sparse(rng, 0.8, format=formats) | rng.choice(sizes) | sparse(rng, 0.2, btype=[3])
    if kind == "native":
        pool = [
            {"id": 1, "title": {"len": rng.choice([4, 25, 90])}},
            {"id": 2, "img": rng.choice([{"wmin": 600, "hmin": 300}, {"w": 50, "h": 50}, {"w": 9, "h": 9}])},
            {"id": 3, "data": {"type": rng.choice([1, 2, 6]), "len": rng.choice([5, 90])}},
        ]
        layout = {"assets": [asset | sparse(rng, 0.5, required=1) for asset in some(rng, pool)]}
        return medium | {"request": json.dumps(rng.choice([layout, {"native": layout}]))}
    medium |= sparse(rng, 0.2, minduration=10, maxduration=20, rqddurs=some(rng, SECONDS), protocols=[2, 5])
    return medium | _duration_floors(rng) | {"mimes": some(rng, MIMES)}


def _deal(rng, number):
    deal = {"id": f"d{number}"} | _duration_floors(rng) | sparse(rng, 0.7, bidfloor=_floor(rng))
    limits = {"wseat": some(rng, SEATS), "wadomain": some(rng, DOMAINS)}
    return deal | sparse(rng, 0.3, at=rng.randint(1, 3), bidfloorcur=rng.choice(CURRENCIES), **limits)


def random_request(rng):
    imps = []
    for number in range(rng.randint(1, 3)):
        kinds = some(rng, ["banner", "banner", "video", "audio", "native"])
        pmp = {
            "private_auction": rng.randint(0, 1),
            "deals": [_deal(rng, n) for n in range(rng.randint(0, 2))],
        }
        imps.append(
            {"id": str(number), **{kind: _medium(rng, kind) for kind in kinds}}
            | sparse(rng, 0.4, bidfloor=_floor(rng), bidfloorcur=rng.choice(CURRENCIES), secure=1, pmp=pmp)
        )
    lists = {"bcat": CATEGORIES, "badv": DOMAINS, "bapp": APPS, "bseat": SEATS, "cur": CURRENCIES}
    allow_lists = {"acat": CATEGORIES, "wseat": SEATS, "wlang": LANGUAGES}
    return (
        {"id": str(rng.randrange(10**6)), "imp": imps, "at": rng.randint(1, 2)}
        | sparse(rng, 0.3, **{key: some(rng, pool) for key, pool in lists.items()})
        | sparse(rng, 0.1, cattax=2, **{key: some(rng, pool) for key, pool in allow_lists.items()})
    )


def bend(rng, value, key=None):
    """The same meaning, written as senders write it."""
    bent = rng.random() < 0.3
    if isinstance(value, dict):
        extra = {"unheard_of": rng.choice(JUNK), "site": None} if bent else {}
        return {name: bend(rng, item, name) for name, item in value.items()} | extra
    if isinstance(value, list):
        entries = [bend(rng, item) for item in value]
        return entries[0] if bent and len(entries) == 1 else entries
    if not bent:
        return value
    if key == "request":
        return bend(rng, json.loads(value))
    if key in FLAGS:
        return rng.choice([bool(value), str(value), str(bool(value)).lower()])
    if isinstance(value, str):
        return int(value) if value.isdigit() else value
    return rng.choice([str(value), float(value)])


def spoil(rng, value):
    """Some values replaced by junk."""
    if rng.random() < 0.04:
        return rng.choice(JUNK)
    if isinstance(value, dict):
        return {name: spoil(rng, item) for name, item in value.items()}
    return [spoil(rng, item) for item in value] if isinstance(value, list) else value
