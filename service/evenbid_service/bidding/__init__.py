"""From a request to a signed bid. `pipeline.py` shows the stages in order."""
