"""Memory and scaling of the reader and of `fit`: python -m benchmarks.reading

Each run is a process of its own. Its CPU time leaves out start-up and imports, and its memory does not.
The targets are 1 GB at ten million rows, and at most 12 times the time for 10 times the rows.
With --limits it times whole commands on the largest inputs, which takes a quarter of an hour.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

CHUNK_ROWS = 100_000
_RUN = """
import json, resource, sys, time
from evenbid_solver.estimation.fitting.campaigns import FitSettings, fit_log
from evenbid_solver.io.reading import read_log

def usage():
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

start = time.process_time()
log = read_log(sys.argv[1])
read = usage()
fit_log(log, FitSettings())
print(json.dumps({"read": read, "fit": usage()}))
"""
_BYTES_PER_RSS_UNIT = 1 if sys.platform == "darwin" else 1024


def auctions(rows):
    """Chunks of a week's second-price auctions on one source, which is the hardest case for memory."""
    rng = np.random.default_rng(0)
    for start in range(0, rows, CHUNK_ROWS):
        count = min(CHUNK_ROWS, rows - start)
        time_s = 1.8e9 + (start + np.arange(count) + rng.random(count)) * 604800 / rows
        rate = rng.lognormal(-6, 0.7, count).round(6)
        price = (rng.lognormal(0, 0.8, count) * np.sqrt(400 * rate)).round(4)
        floor, bid = rng.choice([0, 0.1, 0.25], count), (500 * rate).round(4)
        paid = np.maximum(price, floor)
        yield start, time_s.round(3), floor, rate, bid, paid, paid <= bid


def write_table(path, rows):
    """Every column that a log can have, with ISO times."""
    with open(path, "w") as file:
        file.write("time,campaign,source,auction,floor,pctr,bid,won,price,click\n")
        for _, time_s, *columns in auctions(rows):
            times = np.datetime_as_string((time_s * 1000).astype("datetime64[ms]"), timezone="UTC")
            file.writelines(
                f"{time},spring,web,second_price,{floor},{rate},{bid},{won:d},{paid if won else ''},0\n"
                for time, floor, rate, bid, paid, won in zip(
                    *(c.tolist() for c in (times, *columns)), strict=True
                )
            )


def write_service_log(folder, rows):
    """Two workers' files, with so many rows in all: a win is a row of its own, in the other's file."""
    folder.mkdir()
    with open(folder / "a.csv", "w") as first, open(folder / "b.csv", "w") as second:
        files, written = (first, second), 0
        for file in files:
            file.write("time,campaign,source,auction,floor,conversion_rate,bid_id,event,bid,price,sample\n")
        for start, *columns in auctions(rows):
            records = zip(*(column.tolist() for column in columns), strict=True)
            for id_, (time_s, floor, rate, bid, paid, won) in enumerate(records, start):
                files[id_ % 2].write(
                    f"{time_s},spring,web,second_price,{floor},{rate},{id_},auction,{bid},,0.1\n"
                )
                if won:
                    files[1 - id_ % 2].write(f"{time_s},spring,web,,,,{id_},win,,{paid},0.1\n")
                written += 1 + won
                if written >= rows:
                    return


def write_parquet(path, rows):
    import pyarrow.csv
    import pyarrow.parquet

    write_table(text := path.with_suffix(".csv"), rows)
    batches = pyarrow.csv.open_csv(text)
    with pyarrow.parquet.ParquetWriter(path, batches.schema) as writer:
        for batch in batches:
            writer.write_batch(batch)


WRITERS = {"csv": write_table, "service": write_service_log, "parquet": write_parquet}


def measure(kind, rows, runs):
    """The median CPU time and memory of each step."""
    with tempfile.TemporaryDirectory() as folder:
        WRITERS[kind](path := Path(folder) / "log", rows)
        results = [
            json.loads(subprocess.check_output([sys.executable, "-c", _RUN, path])) for _ in range(runs)
        ]
    return {step: np.median([result[step] for result in results], axis=0) for step in results[0]}


def _campaign(budget, duration, sources, keys=""):
    law = '[[campaign.source]]\nid = "s{}"\nrate = 1\n'
    law += 'price = {{ law = "lognormal", median = {}, sigma = 0.6 }}\n'
    text = f'[[campaign]]\nid = "a"\nbudget = {budget}\nduration = "{duration}"\nmax_bid = 9\n{keys}'
    return text + "".join(law.format(at, 1 + at / 100) for at in range(sources))


def write_campaigns(path):
    rng, rows = np.random.default_rng(0), 400_000
    columns = [1.8e9 + 1.5 * np.arange(rows), rng.integers(2000, size=rows), rng.lognormal(0.6, 0.5, rows)]
    np.savetxt(path, np.transpose(columns), "%d,c%d,%.4f", header="time,campaign,price", comments="")


def write_long_line(path):
    with open(path, "w") as file:
        file.writelines(["time,price\n", *["1" * 1_000_000] * 300])


def measure_limits(rows):
    traffic = (1 + 0.5 * np.sin(np.arange(168) / 3.8)).round(3).tolist()
    capped = f'daily_cap = 40\ntime_zone = "Europe/Paris"\ntraffic = {traffic}\n'
    cases = {
        f"backtest of {rows:,} rows": (lambda path: write_table(path, rows), "backtest --budget-share 1/8"),
        "fit of 2,000 campaigns": (write_campaigns, "fit"),
        "refusing a line of 300 MB": (write_long_line, "fit"),
        "plan of ten years": (lambda path: path.write_text(_campaign(100_000, "3650d", 1, capped)), "plan"),
        "plan of 255 sources": (lambda path: path.write_text(_campaign(5000, "7d", 255)), "plan"),
    }
    print("| command | exit status | CPU s | peak MB |\n|---|---|---|---|")
    for name, (write, command) in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder) / "input")
            arguments = [sys.executable, "-m", "evenbid_service", *command.split(), path, "--state", folder]
            with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
                _, status, usage = os.wait4(process.pid, 0)
        figures = f"{usage.ru_utime + usage.ru_stime:.0f} | {usage.ru_maxrss * _BYTES_PER_RSS_UNIT / 1e6:.0f}"
        print(f"| {name} | {os.waitstatus_to_exitcode(status)} | {figures} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--kinds", nargs="+", choices=WRITERS, default=list(WRITERS))
    parser.add_argument("--limits", action="store_true")
    asked = parser.parse_args()
    if asked.limits:
        measure_limits(asked.rows)
        return
    print(f"| log | step | CPU s, {asked.rows // 10:,} rows | CPU s, {asked.rows:,} rows | ratio | peak MB |")
    print("|---|---|---|---|---|---|")
    for kind in asked.kinds:
        small, large = measure(kind, asked.rows // 10, 3), measure(kind, asked.rows, 1)
        for step, name in (("read", "read"), ("fit", "read and fit")):
            (small_s, _), (large_s, peak) = small[step], large[step]
            figures = f"{small_s:.1f} | {large_s:.1f} | {large_s / small_s:.1f}"
            print(f"| {kind} | {name} | {figures} | {peak * _BYTES_PER_RSS_UNIT / 1e6:.0f} |", flush=True)


if __name__ == "__main__":
    main()
