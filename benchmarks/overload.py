"""What one worker does when offered more than it can price, and afterwards."""

from contextlib import closing

from benchmarks import campaigns, rig
from benchmarks.open_loop import Load

SECONDS = 8


def main():
    with rig.service(campaigns.campaign()) as service:
        bid_rate = rig.right_replies_a_second(service.port, [campaigns.BODY])
        no_bid_rate = rig.right_replies_a_second(service.port, [campaigns.UNMATCHED_BODY], rig.NO_BID)
    print(f"it bids {bid_rate:,.0f}/s, and no-bids {no_bid_rate:,.0f}/s")
    loads = {
        "before": bid_rate / 3,
        "between the rates": (bid_rate + no_bid_rate) / 2,
        "above both": 1.5 * no_bid_rate,
        "after": bid_rate / 3,
    }
    with (
        rig.service(campaigns.paced(campaigns.campaign(), bid_rate)) as service,
        closing(Load(service.port, 2000)) as load,
    ):
        notices = 0
        for name, rate in loads.items():
            results = load.run(rate, SECONDS)
            assert not results.count("wrong")
            notices += results.count("notice")
            print(
                f"{name:18} offered {rate:6,.0f}/s: {results.count('bid') / SECONDS:6,.0f} bids, "
                f"{results.count('overloaded') / SECONDS:6,.0f} shed, "
                f"{results.unsent['auction'] / SECONDS:6,.0f} found no free connection; "
                f"p99 {results.p99_ms('bid', 'overloaded'):.1f} ms, "
                f"notices {results.p99_ms('notice'):.0f} ms; "
                f"{rig.resident_mb(service.worker_pids()[0]):.0f} MB"
            )
        print(f"{notices:,} win notices sent, {service.campaign('campaign-0')['wins']:,} in the ledger")


if __name__ == "__main__":
    main()
