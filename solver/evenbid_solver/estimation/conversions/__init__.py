"""Learning how late conversions come, and how far the stated rates are from the true ones."""
