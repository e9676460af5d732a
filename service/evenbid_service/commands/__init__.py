"""The commands that need the service, one to a file."""
