"""Displacements that line the members' fronts up. Nothing here knows an observation."""
