"""The offline commands, one to a file."""
