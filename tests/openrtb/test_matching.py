import random
from collections import Counter

from evenbid_service.config.service import ServedCampaign
from tests.openrtb.generate import random_campaign, random_request
from tests.openrtb.pipeline import Bidder, banner_request, bids_of, campaign, creative


def offered(bidder, request):
    _, results = bidder.match(request)
    return sorted(
        (
            imp.id,
            candidate.campaign,
            candidate.source,
            candidate.creative.id,
            candidate.deal_id or "",
            candidate.floor_cpm,
        )
        for imp, candidates, _ in results
        for candidate in candidates
    )


def counting(*campaigns):
    counts = Counter()
    return Bidder(*campaigns, stopped=lambda name, why, count: counts.update({(name, why): count})), counts


def test_after_any_changes_each_campaign_offers_what_it_would_alone():
    rng, bidder, current, total = random.Random(0), Bidder(), {}, 0
    for _ in range(300):
        changed = random_campaign(rng, rng.randrange(12))
        for source in changed["source"]:
            source["match"] = source["match"] | rng.choice(
                [{}, {"countries": "US"}, {"blocked_domains": "a.example"}]
            )
        if rng.random() < 0.3:
            bidder.matcher.remove(changed["id"])
            current.pop(changed["id"], None)
        else:
            bidder.matcher.put(ServedCampaign(**changed), changed["id"])
            current[changed["id"]] = Bidder(changed)
        context = [{}, {"site": {"domain": "a.example"}, "device": {"geo": {"country": "USA"}}}]
        request = random_request(rng) | rng.choice(context)
        together = offered(bidder, request)
        assert together == sorted(
            candidate for alone in current.values() for candidate in offered(alone, request)
        )
        total += len(together)
    assert total > 300


def test_bids_are_grouped_by_seat():
    bidder = Bidder(campaign(id="a", seat="1"), campaign(id="b", seat="2"), campaign(id="c", seat="1"))
    groups = bidder.answer(banner_request())[0]["seatbid"]
    assert {group["seat"]: {bid["cid"] for bid in group["bid"]} for group in groups} == {
        "1": {"a", "c"},
        "2": {"b"},
    }


def test_creatives_that_tie_share_the_requests():
    bidder = Bidder(campaign(creative=[creative(id=name) for name in "abc"]))
    shown = Counter(bids_of(bidder.answer(banner_request(id=str(n)))[0])[0]["crid"] for n in range(600))
    assert all(150 < shown[name] < 250 for name in "abc")


def test_a_campaign_that_matches_and_cannot_bid_is_reported_once():
    two_sources = [{"id": "a"}, {"id": "b"}]
    bidder, counts = counting(
        campaign(id="bids", source=[{"id": "a", "match": {"deals": "d"}}, {"id": "b"}]),
        campaign(id="elsewhere", source=[{"id": "a", "match": {"countries": "FR"}}]),
        campaign(id="wide", creative=[creative(width=728)], source=two_sources),
        campaign(id="rival", creative=[creative(adomain="rival.example")], source=two_sources),
        campaign(id="dealer", source=[{"id": "a", "match": {"deals": "d"}}]),
    )
    assert [candidate[1] for candidate in offered(bidder, banner_request(badv=["rival.example"]))] == ["bids"]
    assert counts == {("wide", "no_creative"): 1, ("rival", "blocked"): 1, ("dealer", "no_deal"): 1}


def test_among_many_campaigns_with_no_creative_the_sampled_counts_are_near_the_truth():
    bidder, counts = counting(
        *(campaign(id=f"c{n}", creative=[creative(width=1 + n % 2)]) for n in range(40))
    )
    for number in range(6000):
        bidder.match(banner_request({"banner": {"w": 1 + number % 2, "h": 250}}))
    assert len(counts) == 40
    assert all(2700 <= count <= 3300 for count in counts.values())
