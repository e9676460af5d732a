"""Frequency caps: each machine's memory of recent wins, shared by its workers and fed by the ledger."""
