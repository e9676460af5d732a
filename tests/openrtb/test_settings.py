from datetime import date

import pytest
from pydantic import ValidationError

from evenbid_service.config.creative import Creative
from evenbid_service.config.match import Match
from evenbid_service.exchanges.settings import Exchange
from evenbid_service.openrtb.vast import read_vast
from evenbid_solver.errors import EvenbidError
from tests.openrtb.pipeline import creative, vast


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (Creative, creative(height=None), "both width and height"),
        (Creative, creative(markup=None), "markup is missing"),
        (Creative, creative("native", native=None), "native table"),
        (Creative, creative(markup="${EVENBID_CLICK}"), "not a placeholder"),
        (Creative, creative(cat="IAB1, IAB2"), "its own entry"),
        (Creative, creative(adomain="not a domain"), "not a domain"),
        (Creative, creative(attr=[99]), "500"),
        (Creative, creative("video", markup="<VAST>"), "well-formed"),
        (Creative, creative("video", markup="<VAST version='3.0'/>"), "give duration"),
        (Creative, creative("video", markup="<VAST>${EVENBID_BILLING_URL}</VAST>"), "CDATA"),
        (Creative, creative(markup="${EVENBID_CLICK_URL}"), "landing_url is missing"),
        (Creative, creative("native", native={"title": "T"}), "landing_url is missing"),
        (Creative, creative(landing_url="example.com/offer"), "in full"),
        (Creative, creative(landing_url="https:///offer"), "no host"),
        (Creative, creative(landing_url="JavaScript:alert(1)"), "not a page"),
        (Creative, creative(landing_url="https://example.com/\r\nx:y"), "not a URL"),
        (Creative, creative(landing_url="https://example.com/?${EVENBID_CLICK_URL}"), "may hold only"),
        (Creative, creative(dsa={"paid": "x" * 101}), "100 characters"),
        (Creative, creative(ext={"dsa": {}}), "key of the creative"),
        (Creative, creative(ext={"since": date(2027, 1, 1)}), "in quotes"),
        (Creative, creative(ext={"n": float("nan")}), "in quotes"),
        (Exchange, {"id": "x", "preset": "magnite"}, "use one of: applovin"),
        (Exchange, {"id": "x", "required_fields": ["banner.iulr"]}, "iulr"),
        (Exchange, {"id": "x", "omitted_fields": ["ext.vendor"]}, "ext.vendor"),
        (Exchange, {"id": "x", "billing_ids": ["twenty"]}, "billing_ids"),
        (Match, {"countries": "Germany"}, "ISO 3166"),
        (Match, {"sizes": "300"}, "300x250"),
        (Match, {"deals": "d", "open_auction_only": True}, "remove one"),
        (Exchange, {"id": "x", "key": "k", "key_env": "K"}, "remove one"),
        (Exchange, {"id": "x", "encryption_key": "AAAA"}, "both"),
        (Exchange, {"id": "x", "encryption_key": "AAAA", "integrity_key": "AAAA"}, "price_unit"),
        (
            Exchange,
            {"id": "x", "encryption_key": "?", "integrity_key": "AAAA", "price_unit": "cpm"},
            "base64",
        ),
        (Exchange, {"id": "x", "price_macro": '"><script>'}, "price_macro"),
    ],
)
def test_refusals_name_the_cure(model, data, message):
    with pytest.raises(ValidationError, match=message):
        model.model_validate(data)


@pytest.mark.parametrize("kind", ["banner", "video", "audio", "native"])
def test_a_creative_survives_being_stored(kind):
    first = Creative(**creative(kind, cat="IAB1", duration="15s"))
    assert Creative.model_validate_json(first.model_dump_json()) == first


def test_a_key_from_the_environment(monkeypatch):
    monkeypatch.delenv("EXCHANGE_KEY", raising=False)
    exchange = Exchange(id="x", key_env="EXCHANGE_KEY")
    with pytest.raises(EvenbidError, match="EXCHANGE_KEY"):
        _ = exchange.request_key
    monkeypatch.setenv("EXCHANGE_KEY", "hush")
    assert exchange.request_key == "hush"
    assert "hush" not in repr(exchange) + exchange.model_dump_json() + repr(Exchange(id="x", key="hush"))


def test_facts_read_from_vast():
    facts = read_vast(vast(30, version="4.2", linear='skipoffset="00:00:05"'))
    assert (facts.protocol, facts.duration_s, facts.mimes, facts.attributes) == (
        13,
        30,
        ("video/mp4",),
        (16,),
    )
    assert read_vast("<VAST version='2'><Ad><Wrapper/></Ad></VAST>").protocol == 5
    assert not read_vast("<VAST version='3.0'><NonLinearAds/></VAST>").linear
