"""Counters, logs and the sampled auction log."""
