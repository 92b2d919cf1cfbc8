"""Coordinate networks, and their fit along the chain."""
