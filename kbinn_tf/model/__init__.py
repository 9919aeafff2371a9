"""A user's system, its derivatives and its simulation."""
