"""HTTP/1.1. Every request is read one way; bids and notices go to plain handlers, and the rest to FastAPI."""
