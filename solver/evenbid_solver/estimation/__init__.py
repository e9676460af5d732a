"""Estimating a market: from a log (`fitting`), and from live traffic (`learning`)."""
