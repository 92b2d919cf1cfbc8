"""Coordinate networks and their fit along the chain. Nothing here knows an observation."""
