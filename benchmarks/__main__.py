"""`make bench`: runs the benchmarks named, or all of those behind docs/performance.md."""

import subprocess
import sys

import pytest

from tests.harness import needs

TIMED = (
    *("throughput", "latency", "overload", "frequency", "stages", "openrtb_stages", "policy"),
    *("ledger", "sizing", "reports"),
    *("solver", "discrete", "reading", "dashboard", "memory"),
)

if __name__ == "__main__":
    try:
        for program, package in (("wrk", "wrk"), ("taskset", "util-linux"), ("redis-server", "redis-server")):
            needs(program, f"apt-get install {package}")
    except pytest.skip.Exception as missing:
        sys.exit(str(missing))
    failed = []
    for name in sys.argv[1:] or TIMED:
        print(f"\n== {name}", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode:
            failed.append(name)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
