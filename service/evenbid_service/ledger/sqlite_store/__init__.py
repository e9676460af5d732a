"""The embedded store, which one machine's workers share."""
