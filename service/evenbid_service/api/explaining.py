"""`explain` for the page, over the campaigns in the ledger. It runs in a side process."""

from contextlib import closing
from typing import Any

from evenbid_service.bidding.dry_run import DryRun
from evenbid_service.campaigns.stored import read_all
from evenbid_service.dashboard.wording import REASONS
from evenbid_service.http.messages import HTTPError
from evenbid_service.setup import Setup
from evenbid_solver.errors import EvenbidError

_MOST_VERDICTS = 200


def explain_request(setup: Setup, now_s: float, exchange_id: str, campaign_id: str, body: bytes) -> Any:
    """Bids come first, then campaigns that matched. With `campaign_id`, the others still compete."""
    exchanges = {exchange.id: exchange for exchange in setup.config.exchanges}
    exchange = exchanges.get(exchange_id or setup.config.exchanges[0].id)
    if exchange is None:
        raise EvenbidError(f"no exchange {exchange_id!r}; the service has: {', '.join(exchanges)}")
    with closing(setup.open_store(lambda: now_s)) as store:
        stored = read_all(store.changed_campaigns(None)[1])
        campaigns = [each for id_, each in sorted(stored.items()) if each.status != "archived"]
        try:
            auction, verdicts = DryRun(
                setup.config, exchange, campaigns, store, setup.state_dir, now_s, running_at_s=now_s
            ).explain(body)
        except HTTPError as error:
            raise EvenbidError(f"the service would refuse this request: {error.detail}") from None
    impressions = []
    for imp_id, all_verdicts in verdicts:
        shown = [verdict for verdict in all_verdicts if campaign_id in ("", verdict.campaign)]
        shown.sort(key=lambda verdict: (verdict.bid is None, verdict.reason == "no_match"))
        impressions.append(
            {"id": imp_id, "campaigns": shown[:_MOST_VERDICTS], "more": len(shown[_MOST_VERDICTS:])}
        )
    titles = {str(reason): words.title for reason, words in REASONS.items()}
    return {"test": auction.request.test, "impressions": impressions, "reasons": titles}
