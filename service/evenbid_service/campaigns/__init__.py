"""Campaigns as the ledger stores them, and as each process follows them."""
