"""evenbid's online half. Its public surface is the `evenbid` command and the HTTP routes, not its modules."""

__all__: list[str] = []
