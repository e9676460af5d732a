"""Campaigns, money, price laws, the market and the schedule."""
