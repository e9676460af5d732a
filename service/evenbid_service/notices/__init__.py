"""Settling the notice URLs that come back from an exchange."""
