"""What a campaign will buy, and what would stop it, before it starts."""
