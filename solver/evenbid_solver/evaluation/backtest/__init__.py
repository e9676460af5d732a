"""Replay a log of auctions through evenbid and through published baselines."""
