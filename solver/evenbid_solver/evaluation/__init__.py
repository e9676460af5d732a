"""Judging policies: simulations, backtests, forecasts and the paper's figures."""
