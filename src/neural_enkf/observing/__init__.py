"""Readings, from a table or from a true run."""
