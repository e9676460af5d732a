"""What commands print, and where."""

import sys

import orjson
from rich.console import Console

# With markup off, a campaign named "[red]" prints as it is written.
stdout = Console(markup=False, highlight=False, emoji=False)
stderr = Console(markup=False, highlight=False, emoji=False, stderr=True)


def print_json(result: object) -> None:
    options = orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE
    sys.stdout.write(orjson.dumps(result, option=options).decode())
    sys.stdout.flush()  # A closed pipe is met here, where it is handled, and not at exit.


def warn(message: str) -> None:
    stderr.print(f"warning: {message}", style="yellow", soft_wrap=True)
