"""The store on Redis, which services on any number of machines share."""
