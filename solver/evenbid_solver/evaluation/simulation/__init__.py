"""Seeded auctions, and campaigns run on them."""
