import os

# Tests run side by side, and the arrays are small: threads in BLAS only get in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

from tests.harness import SHARED

IN_CI = os.environ.get("CI", "").lower() == "true"
NO_SHARED_DATA = "needs the public data; set EVENBID_TEST_DATA as docs/testing.md says"


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip(NO_SHARED_DATA)
    return SHARED


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI a skip is a failure, unless it is for outside data, which CI cannot install."""
    report = yield
    if IN_CI and report.skipped and "EVENBID_TEST_DATA" not in str(report.longrepr):
        report.outcome = "failed"
        report.longrepr = f"skipped in CI: {report.longrepr}"
    return report
