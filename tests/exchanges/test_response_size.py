from tests.exchanges.market import open_market
from tests.openrtb.pipeline import banner_request, creative
from tests.openrtb.served import rich_campaign

MOST_BYTES = 2500


def test_no_response_passes_the_limit_whatever_its_tokens_come_to_hold(tmp_path):
    """Rivals, a cap and a click URL each lengthen a bid after it is admitted."""
    ad = creative(
        markup="<a href='${EVENBID_CLICK_URL}'>${EVENBID_BILLING_URL}</a>", landing_url="https://a.example/"
    )
    cap = {"impressions": 1, "per": "30d"}
    campaigns = [rich_campaign(id=f"c{n}", learn=True, creative=[ad], frequency_cap=cap) for n in range(4)]
    sizes, reasons = [], set()
    with open_market(tmp_path, *campaigns, exchange={"max_response_bytes": MOST_BYTES}) as market:
        for length in range(1, 1024, 8):
            request = banner_request({"id": "i" * length}, id="r" * 400, user={"id": f"user {length}"})
            if market.auction(request):
                sizes.append(len(market.reply.body))
            reasons.add(market.reason)
    assert reasons == {None, "response_full"}
    assert MOST_BYTES - 200 < max(sizes) <= MOST_BYTES
