"""Logs, price histograms and traffic profiles, read as people save them.

`files` finds the files in a path, and `table` turns each into batches of `cells`. `numbers`, `times` and
`words` turn cells into values. `logs` reads a log in stages: `log_files` chooses the files, `log_columns` the
columns and `log_rows` the rows; `prices` settles the units and currency, `copies` finds rows that two files
share, and `notices` joins bids to their outcomes.
Whatever could mean two things is refused, with its line.
"""

from evenbid_solver.io.reading.auction_log import AuctionLog
from evenbid_solver.io.reading.histograms import read_histogram
from evenbid_solver.io.reading.logs import read_log
from evenbid_solver.io.reading.options import ReadOptions
from evenbid_solver.io.reading.traffic import read_traffic

__all__ = ["AuctionLog", "ReadOptions", "read_histogram", "read_log", "read_traffic"]
