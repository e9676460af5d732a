"""The one exception that users are meant to see."""


class EvenbidError(Exception):
    """Something the user can mend. The message names the cause and the cure."""
