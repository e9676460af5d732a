"""HTTP for the hot paths: reading a request, and handing it past FastAPI to a plain handler."""
