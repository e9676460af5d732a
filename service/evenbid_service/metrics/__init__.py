"""Counting on the hot path, and showing the counts to Prometheus."""
