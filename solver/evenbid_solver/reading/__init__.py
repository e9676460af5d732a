"""Logs, price histograms and traffic profiles, read as people save them."""

from evenbid_solver.reading.first import AuctionLog, read_histogram, read_log, read_traffic

__all__ = ["AuctionLog", "read_histogram", "read_log", "read_traffic"]
