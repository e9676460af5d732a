import json

import pytest

from evenbid_service.config.campaign_warnings import campaign_warnings
from evenbid_service.config.service import ServiceConfig
from evenbid_service.testing import Sandbox
from tests.harness import evenbid

BANNER = {"id": "k", "width": 300, "height": 250, "markup": "<b>", "adomain": "a.example"}
PIXEL = BANNER | {"markup": "<img src='${EVENBID_BILLING_URL}'>"}
LINKED = BANNER | {
    "markup": "${EVENBID_CLICK_URL}",
    "landing_url": "https://a.example?${EVENBID_CONVERSION_URL}",
}
CAMPAIGN = {"id": "a", "budget": 5, "duration": "1d", "max_bid": 5}


def warnings(keys, **config):
    checked = ServiceConfig.model_validate({"campaign": [CAMPAIGN | {"creative": [BANNER]} | keys], **config})
    return " ".join(campaign_warnings(checked.campaigns[0], checked))


def sources(*matches):
    return {"source": [{"id": f"s{at}", "match": match} for at, match in enumerate(matches)]}


@pytest.mark.parametrize(
    ("keys", "config", "words"),
    [
        ({"creative": []}, {"exchange": [{"id": "x"}]}, "no creative"),
        ({"creative": [BANNER | {"adomain": []}]}, {}, "'k' has no adomain"),
        ({"max_bid": 12_480_000}, {}, "max_bid is 12,480,000 USD"),
        ({"max_bid": 0.004}, {}, "max_bid is 0.004 USD"),
        ({"max_bid": 5}, {"currency": "IDR"}, "max_bid is 5 IDR"),
        ({"creative": [PIXEL]}, {}, "public_url"),
        ({"creative": [PIXEL]}, {"service": {"public_url": "http://a.example"}}, "public_url"),
        (sources({}, {}, {"countries": "FR"}), {}, "reach source 's1', 's2', as 's0'"),
        (sources({"countries": ["FR", "DE"]}, {"countries": "FRA", "formats": "banner"}), {}, "source 's1'"),
        (sources({"blocked_domains": "a.com"}, {"blocked_domains": ["a.com", "b.com"]}), {}, "source 's1'"),
        (sources({"formats": "video"}), {}, "source 's0', as no creative"),
        (sources({"sizes": "728x90"}), {}, "source 's0', as no creative"),
    ],
)
def test_a_campaign_that_cannot_work_is_warned_of(keys, config, words):
    assert words in warnings(keys, **config)


@pytest.mark.parametrize(
    ("keys", "config"),
    [
        ({}, {"exchange": [{"id": "x"}]}),
        ({"creative": []}, {}),
        ({"max_bid": 900}, {"currency": "JPY"}),
        ({"max_bid": 90_000}, {"currency": "IDR"}),
        ({"creative": [PIXEL]}, {"service": {"public_url": "https://a.example"}}),
        ({"creative": [LINKED]}, {}),
        (sources({"countries": "FR"}, {}), {}),
        (sources({}, {"deals": "d"}), {}),
        (sources({"min_viewability": 0.5}, {"min_viewability": 0.5, "without_viewability": "bid"}), {}),
        (sources({"open_auction_only": True}, {}), {}),
        (sources({"domains": "a.com"}, {"domains": "a.com", "bundles": "com.a"}), {}),
        (sources({"blocked_domains": ["a.com", "b.com"]}, {"blocked_domains": "a.com"}), {}),
    ],
)
def test_a_sound_campaign_is_not(keys, config):
    assert warnings(keys, **config) == ""


def test_check_and_the_admin_api_give_the_same_warnings(tmp_path):
    config = tmp_path / "c.toml"
    config.write_text('[[exchange]]\nid="x"\n[[campaign]]\nid="a"\nbudget=5\nduration="1d"\nmax_bid=1e7\n')
    checked = json.loads(evenbid("check", config, "--json").stdout)["warnings"]
    with Sandbox(config, tmp_path / "state") as service:
        told = service.request("GET", "/v1/campaigns/a", b"", service.admin_headers).json()["warnings"]
        mended = {"max_bid": 5, "creative": [BANNER]}
        after = service.request("PATCH", "/v1/campaigns/a", mended, service.admin_headers).json()["warnings"]
    assert len(told) == 2 and set(told) <= set(checked) and after == []
