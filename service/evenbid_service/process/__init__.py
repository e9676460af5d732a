"""The processes of a running service: a supervisor, its workers and the keeper."""
