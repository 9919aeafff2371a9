"""Errors, limits, options, numbers as text, and the version."""
