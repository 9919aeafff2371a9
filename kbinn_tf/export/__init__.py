"""Exporting an estimator and loading it again."""
