import copy
import json
import random

import pytest

from evenbid_service.matching import restrictions
from evenbid_service.openrtb.parse import BadRequest
from tests.openrtb.generate import bend, random_campaign, random_request, spoil
from tests.openrtb.oracle import broken_rules, exact
from tests.openrtb.pipeline import RATES, Bidder, banner_request, bids_of, campaign, creative

ALL_RATES = RATES | {"USD": 1}


@pytest.fixture(scope="module")
def bidder():
    rng = random.Random(0)
    return Bidder(*(random_campaign(rng, number) for number in range(30)))


def test_no_bid_breaks_a_rule_or_passes_the_willingness(bidder):
    rng, kinds = random.Random(1), set()
    for _ in range(1500):
        request, price_cpm = random_request(rng), rng.uniform(0, 8)
        response, _, _ = bidder.answer(request, price_cpm)
        assert not broken_rules(request, response, ALL_RATES), request
        for bid in bids_of(response):
            assert bid["price"] * ALL_RATES[bid["cur"]] <= price_cpm * (1 + 1e-15)
            kinds.add((bid["mtype"], bid["cur"], "dealid" in bid))
    assert len(kinds) == 4 * len(ALL_RATES) * 2


def without(value, key):
    if isinstance(value, dict):
        return {name: without(item, key) for name, item in value.items() if name != key}
    return [without(item, key) for item in value] if isinstance(value, list) else value


@pytest.mark.parametrize(
    ("key", "rule"),
    [
        *(
            (key, key)
            for key in ["bcat", "acat", "cattax", "badv", "bapp", "battr", "bseat", "wlang", "secure"]
        ),
        *((key, key) for key in ["wseat", "private_auction", "wadomain", "cur", "btype", "mimes", "rqddurs"]),
        *((key, "floor") for key in ["bidfloor", "bidfloorcur", "durfloors", "mincpmpersec"]),
        ("protocols", "protocols"),
        ("wseat", "deal.wseat"),
        ("at", "fixed price"),
        ("format", "size"),
        ("maxduration", "duration"),
    ],
)
def test_the_oracle_catches_a_bidder_blind_to_one_field(bidder, key, rule):
    rng = random.Random(2)
    for _ in range(500):
        request = random_request(rng)
        if rule in broken_rules(request, bidder.answer(without(request, key), 3.0)[0], ALL_RATES):
            return
    pytest.fail(f"ignoring {key} went unnoticed")


def test_a_bent_request_gets_the_answer_of_the_clean_one(bidder):
    rng = random.Random(3)
    for _ in range(400):
        request = random_request(rng)
        bent = bend(rng, request)
        assert bidder.answer(bent) == bidder.answer(request), bent


def test_junk_is_answered_or_refused_and_never_raises(bidder):
    rng, outcomes = random.Random(4), set()
    for _ in range(1500):
        body = bytearray(json.dumps(spoil(rng, random_request(rng))).encode())
        if rng.random() < 0.3:
            body[rng.randrange(len(body))] = rng.randrange(256)
        try:
            response, _, _ = bidder.answer(bytes(body))
        except BadRequest as error:
            assert str(error).isascii() and str(error).isprintable()
            outcomes.add("refused")
        else:
            assert all(bid["price"] > 0 and bid["impid"] for bid in bids_of(response))
            outcomes.add("bid" if response else "no bid")
    assert outcomes == {"refused", "bid", "no bid"}


@pytest.mark.parametrize("junk", [{"a": 1}, 1.5e300, True, [[1, 2]]], ids=str)
def test_an_unreadable_restriction_is_never_ignored(junk):
    bidder = Bidder(campaign())
    top = ["bcat", "acat", "badv", "bapp", "wseat", "bseat", "wlang", "wlangb", "cur", "cattax", "at"]
    paths = [[key] for key in top] + [["imp", 0, key] for key in ["bidfloor", "bidfloorcur"]]
    paths += [["imp", 0, "banner", key] for key in ["battr", "btype", "mimes", "w"]]
    for *parents, key in paths:
        request = owner = copy.deepcopy(banner_request())
        for parent in parents:
            owner = owner[parent]
        owner[key] = junk
        if parents:
            assert bidder.answer(request) == (None, [], ["invalid_impression"])
        else:
            with pytest.raises(BadRequest, match=key):
                bidder.answer(request)


def test_a_bid_at_the_converted_floor_is_the_least_price_that_keeps_it():
    rng = random.Random(5)
    for _ in range(40):
        rates = {code: round(10 ** rng.uniform(-4, 1), rng.randint(5, 9)) for code in ("EUR", "IDR")} | {
            "USD": 1
        }
        bidder = Bidder(campaign(), currency_rates=rates)
        for _ in range(50):
            floor, named, reply = round(10 ** rng.uniform(-2, 3), 7), *rng.choices(list(rates), k=2)
            request = banner_request({"bidfloor": floor, "bidfloorcur": named}, cur=[reply])
            _, ((_, (candidate,), _),) = bidder.match(request)
            (bid,) = bids_of(bidder.answer(request, candidate.floor_cpm)[0])
            excess = exact(bid["price"]) - exact(floor) * exact(rates[named]) / exact(rates[reply])
            assert 0 <= excess < exact("0.000001")


def test_a_remembered_verdict_is_never_that_of_a_request_that_differs_in_one_field(bidder):
    def keys_in(value):
        inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
        return set(value if isinstance(value, dict) else ()).union(*map(keys_in, inner))

    rng = random.Random(5)
    for _ in range(40):
        request = random_request(rng)
        for key in sorted(keys_in(request) - {"id", "imp"}):
            bidder.matcher._verdicts.forget()
            afresh = bidder.answer(request)
            bidder.matcher._verdicts.forget()
            for _ in range(2):  # More is remembered of a placement that has come before.
                bidder.match(without(request, key))
            assert bidder.answer(request) == afresh, (key, request)


def test_a_request_that_comes_again_gets_its_first_answer(bidder):
    rng = random.Random(6)
    for _ in range(300):
        request = random_request(rng)
        again = [request | {"id": str(number)} for number in range(4)]
        afresh = [bidder.matcher._verdicts.forget() or bidder.answer(each) for each in again]
        assert [bidder.answer(each) for each in again] == afresh, request


@pytest.mark.parametrize(
    "changed",
    [
        banner_request(wseat=["8"]),
        banner_request(bseat=["7"]),
        banner_request(badv=["example.com"]),
        banner_request(regs={"ext": {"dsa": {"dsarequired": 2}}}),
        banner_request({"bidfloor": 3}),
        banner_request({"ext": {"conversion_rates": {"a": 0.5}}}),
        banner_request({"pmp": {"deals": [{"id": "d"}]}}),
        banner_request({"video": {"mimes": ["video/mp4"]}}),
        *(
            banner_request({"banner": {"w": 300, "h": 250, **more}})
            for more in [{"btype": [3]}, {"mimes": ["image/gif"]}, {"expdir": [2]}, {"w": 728, "h": 90}]
        ),
    ],
    ids=json.dumps,
)
def test_banners_that_fitted_a_placement_are_checked_again_when_it_changes(changed):
    script = creative(markup="<script src='https://example.com/ad.js'></script>", expdir=[1])
    ads = [script, creative(id="wide", width=728, height=90), creative("video", id="film")]
    warm, cold = (Bidder(*(campaign(id=id_, seat="7", creative=ads) for id_ in "ab")) for _ in range(2))

    def offers(bidder, request, number):
        cold.matcher._verdicts.forget()
        _, ((_, candidates, _),) = bidder.match(request | {"id": str(number)})
        return [(c.campaign, c.creative.id, c.deal_id, c.floor_cpm, c.conversion_rate) for c in candidates]

    usual = [offers(warm, banner_request(), number) for number in range(6)]
    expected = [offers(cold, changed, number) for number in range(6)]
    assert [offers(warm, changed, number) for number in range(6)] == expected != usual


def test_a_banner_that_fitted_follows_its_exchange_and_can_be_held_back():
    def seats():
        return [bid["seat"] for _ in range(3) for bid in bids_of(bidder.answer(banner_request())[0])]

    bidder = Bidder(campaign(id="a"), campaign(id="b"))
    assert seats() == [None] * 6
    bidder.config = Bidder(campaign(), exchange={"id": "other", "seat": "7"}).config
    assert seats() == ["7"] * 6
    bidder.config = Bidder(campaign(), exchange={"id": "other", "seat": "8"}).config
    bidder.matcher.adopt(bidder.config.service)
    assert seats() == ["8"] * 6
    bidder.matcher.ad("a", "ad").renditions["other"].lack = "held back"
    assert seats() == ["8"] * 3


@pytest.mark.parametrize("field", ["battr", "btype", "expdir", "api"])
def test_what_is_remembered_of_placements_is_bounded_however_long_their_lists(field, monkeypatch):
    monkeypatch.setattr(restrictions, "_MOST_PLACEMENT_CHARS", 20_000)
    bidder = Bidder(campaign(id="a"), campaign(id="b"))
    verdicts, sizes = bidder.matcher._verdicts, []
    for number in range(40):
        codes = list(range(1000 + number, 1400 + number))
        for _ in range(2):
            bidder.match(banner_request({"banner": {"w": 300, "h": 250, field: codes}}))
        sizes.append(len(repr([*verdicts.fields, *verdicts.fits])))
    assert 10_000 < max(sizes) < 30_000
