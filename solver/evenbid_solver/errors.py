"""The exception that users are meant to see."""

from collections.abc import Sequence

Place = tuple[str | int, ...]
"""The keys and list positions that lead to a value, as in ("creative", 0, "width")."""


class EvenbidError(Exception):
    """Something the user can correct. The message names the cause and the fix."""


class InvalidKeys(EvenbidError):
    """A configuration or a request is refused. `problems` has each fault at its place, for a form."""

    def __init__(self, message: str, problems: Sequence[tuple[Place, str]] = ()) -> None:
        super().__init__(message)
        self.problems = problems
