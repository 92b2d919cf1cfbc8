"""Representations, updates and observation operators. Nothing here knows a case or a file."""
