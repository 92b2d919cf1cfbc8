"""Displacements that line the members' fronts up."""
