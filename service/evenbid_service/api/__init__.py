"""The routes that FastAPI serves: admin, dashboard, health and metrics."""
