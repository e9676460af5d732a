"""A worker's memory with 1,000 campaigns, minute by minute under load."""

import argparse
import re
from contextlib import closing
from pathlib import Path

from benchmarks import campaigns, rig
from benchmarks.open_loop import Load, http

RATE = 2000


def resident_without_tables_mb(pid):
    mappings = re.findall(
        r"^[0-9a-f]+-[0-9a-f]+ (.*)\n(?:.*\n)*?Rss: +(\d+)", Path(f"/proc/{pid}/smaps").read_text(), re.M
    )
    return sum(int(size_kib) for name, size_kib in mappings if ".npy" not in name) * 1024 / 1e6


def main(minutes):
    with (
        rig.service(campaigns.paced(campaigns.many(), RATE / 10)) as service,
        closing(Load(service.port, 256)) as load,
    ):
        [pid] = service.worker_pids()
        print(f"at the start: {resident_without_tables_mb(pid):.1f} MB")
        scrapes = [(second, http("GET", "/metrics")) for second in range(1, 60, 15)]
        for minute in range(1, minutes + 1):
            results = load.run(RATE, 60, scrapes)
            assert not results.count("wrong")
            print(
                f"minute {minute:2}: {resident_without_tables_mb(pid):.1f} MB; "
                f"{results.count('bid'):,} bids, {results.count('notice'):,} wins, "
                f"p99 {results.p99_ms('bid'):.1f} ms",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=10)
    main(**vars(parser.parse_args()))
