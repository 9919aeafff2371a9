"""Recordings and the files they come from."""
