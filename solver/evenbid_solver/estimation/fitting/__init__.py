"""From a log of auctions to campaigns.

`evidence` reduces rows to counts on a grid of prices, so that no estimator's cost grows with the log.
`censored`, `named_laws` and `piecewise` estimate a law from the counts, and `price_law` chooses one.
`sources` and `arrivals` add floors, conversion rates and time, and `campaigns` puts it all together.
"""
