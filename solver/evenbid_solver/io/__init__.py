"""Users' files: configurations, logs and pictures."""
