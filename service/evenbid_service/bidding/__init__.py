"""From a request to a price, a hold and a signed bid."""
