"""Whether a user's id or segments may be used: the gate, and the consent strings that it reads."""
