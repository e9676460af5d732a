"""The service's application on a stock ASGI server, without the connection's short cut."""

import os
from pathlib import Path

from evenbid_service.api.app import Application
from evenbid_service.runtime import Runtime
from tests.harness import InProcess

_FOLDER = Path(os.environ["BENCHMARK_FOLDER"])
app = Application(Runtime(InProcess(_FOLDER, _FOLDER / "evenbid.toml").setup))
