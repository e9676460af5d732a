"""Each rule on a request's context, as an allow list and as a block list; segments; and crawlers."""

import json
from collections import Counter

import pytest
from crawleruseragents import CRAWLER_USER_AGENTS_DATA

from evenbid_service.config.match import LONG_LIST, Match
from evenbid_service.config.service import ServedCampaign
from evenbid_service.matching.crawlers import Crawlers
from evenbid_service.matching.explaining import stops_of
from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.config import validate
from tests.audience.consent import VENDOR, tc_string
from tests.openrtb.pipeline import Bidder, banner_request, campaign

WEBKIT = "AppleWebKit/537.36 (KHTML, like Gecko)"
ANDROID = f"Mozilla/5.0 (Linux; Android 10; K) {WEBKIT} Chrome/126.0.0.0 Mobile Safari/537.36"
IPHONE = "Mozilla/5.0 (iPhone; CPU iPhone OS 17_5 like Mac OS X) AppleWebKit/605.1.15 Mobile/15E148"
WINDOWS = f"Mozilla/5.0 (Windows NT 10.0; Win64; x64) {WEBKIT} Chrome/126.0.0.0 Safari/537.36 Edg/126.0"
GOOGLEBOT = "Mozilla/5.0 (compatible; Googlebot/2.1; +http://www.google.com/bot.html)"


def targeting(match, id_="spring"):
    return campaign(id=id_, source=[{"id": "all", "match": match}])


def verdict(match, fields, **service):
    """ "bid", or the reason and the rule. The second answer comes from memory, and must be the same."""
    bidder, request = Bidder(targeting(match), service=service), banner_request(**fields)
    (parsed, ((imp, candidates, reason),)), (_, again) = bidder.match(request), bidder.match(request)
    assert (len(again[0][1]), again[0][2]) == (len(candidates), reason)
    config = bidder.config
    (stop,) = stops_of(config, config.campaigns[0], parsed, imp, config.exchanges[0], True)
    assert stop is None if candidates else stop.reason == reason
    return "bid" if candidates else f"{reason} {stop.rule}"


def geo(**fields):
    return {"device": {"geo": fields}}


def device(**fields):
    return {"device": fields}


def banner(**fields):
    return {"imp": {"banner": {"w": 300, "h": 250, **fields}}}


def segments(**provider):
    return {
        "user": {"data": [{"id": "other", "segment": [{"id": "9"}]}, provider | {"segment": [{"id": "7"}]}]}
    }


HOME = {"user": {"geo": {"country": "US", "city": "Boston"}}}
# A key, an entry, requests that it names, and requests that it does not.
RULES = [
    ("countries", "DE", [geo(country="DEU")], [geo(country="DNK")]),
    (
        "regions",
        "US-CA",
        [geo(country="USA", region="ca"), geo(region="US-CA"), geo(region="USA-CA")],
        [geo(country="ESP", region="CA"), geo(region="CA"), geo(country="USA", region="CO")],
    ),
    ("regions", "WA", [geo(country="AUS", region="WA"), geo(region="US-WA")], [geo(region="WA-1")]),
    ("cities", "São Paulo", [geo(city="SAO PAULO"), geo(city="sao-paulo ")], [geo(city="Paulo")]),
    (
        "cities",
        "Boston",
        [HOME, HOME | geo(country="USA")],
        [HOME | geo(country="FRA"), HOME | geo(city="Ayr")],
    ),
    ("cities", "東京", [geo(city="東京")], [geo(city="京都")]),
    ("metros", 501, [geo(metro="501"), geo(metro=501)], [geo(metro="5010")]),
    (
        "postcodes",
        "02134",
        [geo(zip=z) for z in ("02134", 2134, "02134-1234", "021341234")],
        [geo(zip="21340")],
    ),
    ("postcodes", "sw1a", [geo(zip="SW1A 1AA"), geo(zip="sw1a1aa")], [geo(zip="SW1 1AA")]),
    ("postcodes", "SW1A 1AA", [geo(zip="SW1A1AA")], [geo(zip="SW1A")]),
    ("postcodes", "021*", [geo(zip="02134")], [geo(zip="21034"), geo(zip="02")]),
    ("device_types", "mobile", [device(devicetype=5)], [device(devicetype=2)]),
    (
        "operating_systems",
        "ios",
        [device(os="iOS"), device(os="iPhone OS"), device(os="iPadOS"), device(os="other", ua=IPHONE)],
        [device(os="OS X"), device(os="KaiOS"), device(os="tvOS", ua=IPHONE), device(ua=ANDROID)],
    ),
    ("operating_systems", "macos", [device(os="Osx"), device(os="Mac OS X")], [device(ua=IPHONE)]),
    ("operating_systems", "linux", [device(os="Ubuntu")], [device(ua=ANDROID), device(ua=WINDOWS)]),
    (
        "languages",
        "EN",
        [device(language="en"), device(langb="en-GB"), {"site": {"content": {"language": "en_US"}}}],
        [device(language="de,en;q=0.5"), device(language="fr") | {"site": {"content": {"language": "en"}}}],
    ),
    ("languages", "pt-BR", [device(language="pt", langb="pt-br")], [device(language="pt")]),
    (
        "categories",
        "IAB1",
        [
            {"site": {"cat": ["IAB1-2"]}},
            {"app": {"pagecat": "iab1"}},
            {"site": {"content": {"cat": ["IAB1"]}}},
        ],
        [{"site": {"cat": ["IAB17", "IAB11-1"]}}],
    ),
    (
        "categories",
        "7:483",
        [{"site": {"cattax": 7, "cat": [483]}}],
        [{"site": {"cattax": 3, "cat": ["483"]}}],
    ),
    ("positions", "above_fold", [banner(pos=1)], [banner(pos=3), banner(pos=0)]),
    ("positions", "fullscreen", [banner(pos=7), {"imp": {"instl": 1}}], [banner(pos=1)]),
    ("segments", "7", [segments(), segments(id="acme")], [{"user": {"data": [{"id": "7"}]}}]),
    ("segments", "acme:7", [segments(id="acme"), segments(id="4", name="Acme")], [segments(id="b")]),
    ("segments", "acme:9", [], [segments(id="acme")]),
    (
        "bundles",
        "1000000001",
        [{"app": {"bundle": "a.b", "storeurl": "https://apps.apple.com/us/app/idle/id1000000001?mt=8"}}],
        [{"app": {"storeurl": "https://apps.apple.com/app/id10000000012"}}],
    ),
    (
        "bundles",
        "https://play.google.com/store/apps/details?hl=en&id=com.example.Game",
        [{"app": {"bundle": "com.example.game"}}],
        [{"site": {"domain": "com.example.game"}}],
    ),
]


@pytest.mark.parametrize(("key", "entry", "named", "others"), RULES, ids=[f"{r[0]} {r[1]}" for r in RULES])
def test_a_rule_and_its_block_list(key, entry, named, others):
    for fields in [*named, *others, {}]:
        passing, failing = (key, f"blocked_{key}") if fields in named else (f"blocked_{key}", key)
        assert verdict({passing: entry}, fields) == "bid", fields
        reason, rule = verdict({failing: entry}, fields).split(" match.")
        assert reason == "no_match" and failing in rule.split(" or "), fields


@pytest.mark.parametrize(
    ("values", "bids"),
    [
        ([0.7], True),
        ([0.699999988], True),
        ([0.69], False),
        ([85], True),
        ([40], False),
        ([0.9, 0.5], False),
        ([0], False),
        ([-1], None),
        (["high"], None),
        ([], None),
    ],
)
def test_viewability(values, bids):
    metrics = [{"type": "Viewability", "value": value} for value in values]
    fields = {"imp": {"metric": [{"type": "click_through_rate", "value": 0.01}, *metrics]}}
    for without, expected in (("skip", bids), ("bid", bids is not False)):
        found = verdict({"min_viewability": 0.7, "without_viewability": without}, fields)
        assert found == ("bid" if expected else "no_match match.min_viewability")


def test_each_impression_is_held_to_the_rules_alone():
    request = {
        "id": "r",
        "imp": [{"id": str(pos), "banner": {"w": 300, "h": 250, "pos": pos}} for pos in (3, 1)],
    }
    _, results = Bidder(targeting({"positions": "above_fold"})).match(request)
    assert [len(candidates) for _, candidates, _ in results] == [0, 1]


def test_segments_need_the_gates_leave():
    child = segments() | {"regs": {"coppa": 1}}
    assert verdict({"segments": "7"}, child) == "no_consent match.segments: regs.coppa is 1"
    assert verdict({"segments": "8"}, child) == verdict({"segments": "7"}, child)
    assert verdict({}, child) == verdict({"blocked_segments": "7"}, child) == "bid"
    consenting = {"regs": {"gdpr": 1}, "user": segments()["user"] | {"consent": tc_string()}}
    assert "tcf_vendor_id" in verdict({"segments": "7"}, consenting)
    assert verdict({"segments": "7"}, consenting, tcf_vendor_id=VENDOR) == "bid"


def test_a_campaign_counts_a_refusal_only_if_no_source_of_its_can_bid():
    counts = Counter()
    both = campaign(id="both", source=[{"id": "a", "match": {"segments": "7"}}, {"id": "b"}])
    campaigns = targeting({"segments": "7"}), targeting({"countries": "DE"}, "elsewhere"), both
    bidder = Bidder(*campaigns, stopped=lambda id_, reason, count: counts.update({(id_, reason): count}))
    bidder.match(banner_request(**segments(), regs={"coppa": 1}))
    bidder.match(banner_request(**device(ua=GOOGLEBOT)))
    assert counts == {("spring", "no_consent"): 1, ("spring", "crawler"): 1, ("both", "crawler"): 1}


def test_crawlers_get_no_bid_unless_allowed():
    assert verdict({}, device(ua=GOOGLEBOT)).startswith("crawler device.ua")
    assert verdict({}, device(ua=GOOGLEBOT), allow_crawlers=["bingbot"]).startswith("crawler")
    for allowed in (True, ["googlebot"]):
        assert verdict({}, device(ua=GOOGLEBOT), allow_crawlers=allowed) == "bid"
    assert verdict({}, device(ua="okhttp/4.12.0")).startswith("crawler")
    assert verdict({}, device(ua="okhttp/4.12.0") | {"app": {"bundle": "a"}}) == "bid"
    assert verdict({}, device(ua=GOOGLEBOT) | {"app": {"bundle": "a"}}).startswith("crawler")


def test_the_librarys_own_examples_are_crawlers_and_people_are_not():
    crawlers = Crawlers()
    examples = [agent for crawler in CRAWLER_USER_AGENTS_DATA for agent in crawler["instances"]]
    assert len(examples) > 1000 and [each for each in examples if not crawlers.declares(each, False)] == []
    people = [
        *(
            ANDROID,
            WINDOWS,
            IPHONE,
            "Roku/DVP-12.5 (12.5.0.4178)",
            "Dalvik/2.1.0 (Linux; U; Android 9; AFTMM)",
        ),
        *(
            ANDROID.replace("; K", f"; {model}")
            for model in ("CUBOT X30", "ViewSonic IFP6550", "Panasonic P55")
        ),
        *(
            f"{IPHONE} {app}"
            for app in ("Instagram 334.0.4", "[FBAN/FBIOS;FBAV/466.0]", "Snapchat/12.9", "GSA/319")
        ),
        *(
            f"{ANDROID} {app}"
            for app in ("SogouMobileBrowser/5.28", "YaBrowser/24.4", "DuckDuckGo/5", "Line/14.8")
        ),
    ]
    assert [each for each in people if crawlers.declares(each, False)] == []


def test_long_lists_are_shared_and_can_be_taken_out_again():
    sites = [f"site{number}.example" for number in range(LONG_LIST + 1)]
    bidder = Bidder(
        targeting({"domains": sites, "bundles": "a.b"}, "a"),
        targeting({"domains": list(sites)}, "b"),
        targeting({"blocked_domains": sites}, "c"),
    )

    def matched(**place):
        return sorted(candidate.campaign for candidate in bidder.match(banner_request(**place))[1][0][1])

    listed = {"page": "https://m.site500.example/a"}
    assert (matched(site=listed), matched(app={"bundle": "a.b"})) == (["a", "b"], ["a", "c"])
    first, second, _ = (each.sources[0].match.domains for each in bidder.config.campaigns)
    assert first is second
    bidder.matcher.remove("a")
    bidder.matcher.put(ServedCampaign(**targeting({"blocked_domains": sites[:-1]}, "c")), "c")
    assert matched(site=listed) == ["b", "c"]


def test_rules_that_are_not_used_are_not_stored():
    """A campaign's stored form decides whether its file has changed, so new keys must not change it."""
    assert len(Match().model_dump()) == 12
    match = Match(regions="US-CA", min_viewability=0, without_viewability="bid")
    assert Match.model_validate(json.loads(match.model_dump_json())) == match


@pytest.mark.parametrize(
    ("match", "message"),
    [
        ({"regions": "California"}, "ISO 3166-2"),
        ({"blocked_regions": "XX-CA"}, "does not start with a country"),
        ({"cities": "Portland, OR"}, "its name alone"),
        ({"operating_systems": "andriod"}, "did you mean 'android'"),
        ({"languages": "English"}, "not a language"),
        ({"categories": "Arts & Entertainment"}, "give its code"),
        ({"postcodes": "*"}, "not a postcode"),
        ({"min_viewability": 70}, "too large"),
    ],
)
def test_a_rule_that_could_never_match_is_refused(match, message):
    with pytest.raises(EvenbidError, match=message):
        validate(Match, match, "match")
