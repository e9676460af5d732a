"""The service's configuration, its secrets, and the checks before serving."""
