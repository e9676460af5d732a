"""Slow work that the workers must not do: solving tables and learning the market."""
