"""Errors, limits, options and the version."""
