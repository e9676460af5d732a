"""A simulated exchange, run against the real service."""
