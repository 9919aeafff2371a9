"""Attempts at a fit, and the restarts that follow."""
