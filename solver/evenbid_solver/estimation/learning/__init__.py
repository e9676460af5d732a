"""Learn each source's market from live traffic: workers keep a `Tally`, and one `Learner` pools them."""
