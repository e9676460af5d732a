"""Notice URLs: signing them with a bid, and settling them when they come back."""
