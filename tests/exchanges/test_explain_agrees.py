"""`explain` against the service, where one response's bids limit each other."""

import json

import pytest

from evenbid_service.bidding.dry_run import DryRun
from evenbid_service.campaigns.stored import StoredCampaign
from evenbid_service.config.service import load_service_config
from tests.exchanges.market import open_market
from tests.exchanges.test_deals_and_pods import GUARANTEED, NAMED, RAIL, TEA, pod
from tests.openrtb.pipeline import creative
from tests.openrtb.served import rich_campaign

FULL = creative(iurl="https://example.com/a.png", attr=[12])
SIX_SLOTS = {"id": "r", "imp": [{"id": str(n), "banner": {"w": 300, "h": 250}} for n in range(6)]}
KNOWN_USER = SIX_SLOTS | {"user": {"id": "ann"}}
ON_DEAL = SIX_SLOTS | {"imp": [imp | {"pmp": {"deals": [GUARANTEED]}} for imp in SIX_SLOTS["imp"]]}
TWICE_A_DAY = {"frequency_cap": {"impressions": 2, "per": "1d"}}
CASES = {
    "frequency_cap": ({}, TWICE_A_DAY, KNOWN_USER),
    "no_user_id": ({}, TWICE_A_DAY, KNOWN_USER | {"regs": {"us_privacy": "1YYN"}}),
    "no_dsa": ({}, {}, SIX_SLOTS | {"regs": {"ext": {"dsa": {"dsarequired": 2}}}}),
    "crawler": ({}, {}, SIX_SLOTS | {"device": {"ua": "Googlebot/2.1"}}),
    "pod_duplicate": ({}, {"creative": TEA + RAIL}, pod(6, poddedupe=[4])),
    "budget_held": ({}, {"budget": 0.008, "source": [NAMED]}, ON_DEAL),
    "exchange_rule": ({"preset": "xandr"}, {}, SIX_SLOTS),
    **{
        f"response_full {keys['preset']}": (keys | {"seat": "7"}, {"creative": [FULL]}, SIX_SLOTS)
        for keys in (
            {"preset": "pubmatic"},
            {"preset": "bidswitch"},
            {"preset": "applovin"},
            {"preset": "google", "max_response_bytes": 3000},
        )
    },
}


@pytest.mark.parametrize("case", CASES)
def test_explain_names_the_bids_that_are_sent_and_why_the_rest_are_not(tmp_path, case):
    exchange, changes, request = CASES[case]
    reason = case.split()[0]
    with open_market(tmp_path, rich_campaign(**changes), exchange=exchange) as market:
        config = load_service_config(market.config_path)
        stored = [StoredCampaign(definition=campaign) for campaign in config.campaigns]
        dry_run = DryRun(config, config.exchanges[0], stored, None, tmp_path / "state", market.service.now_s)
        said = {imp_id: verdict for imp_id, (verdict,) in dry_run.explain(json.dumps(request).encode())[1]}
        sent = {bid["impid"]: (bid["crid"], bid["price"]) for bid in market.auction(request)}
        assert sent == {imp_id: (v.creative, v.bid.price) for imp_id, v in said.items() if v.bid}
        assert {verdict.reason for verdict in said.values()} - {None} == {reason}
        assert (
            f'campaign="spring",reason="{reason}"' in market.service.request("GET", "/metrics").body.decode()
        )
