"""Logs as JSON lines on standard error. Nothing logs a URL, header or body, so no token can leak."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

import orjson

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "taskName"}


class JsonLines(logging.Formatter):
    """One object a record, with whatever the caller passed as `extra`."""

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
            "pid": record.process,
        }
        line |= {key: value for key, value in vars(record).items() if key not in _STANDARD}
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return orjson.dumps(line, default=str).decode()


class FailureLog:
    """For work that is tried again and again: logs each new cause of its failing once, and its recovery."""

    def __init__(self, work: str, expected: type[Exception]) -> None:
        self._work, self._expected = work, expected
        self._cause: str | None = None

    @property
    def is_failing(self) -> bool:
        return self._cause is not None

    @contextmanager
    def attempt(self) -> Iterator[None]:
        try:
            yield
        except self._expected as error:
            if str(error) != self._cause:
                logging.getLogger("evenbid").error("%s has stopped: %s", self._work, error)
            self._cause = str(error)
        else:
            if self._cause is not None:
                logging.getLogger("evenbid").info("%s works again", self._work)
            self._cause = None


def log_as_json() -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonLines())
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
    logging.captureWarnings(True)
    sys.excepthook = lambda *failure: logging.critical("the process failed", exc_info=failure)
