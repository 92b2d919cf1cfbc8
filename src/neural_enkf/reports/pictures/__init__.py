"""Pictures of a run, and of one analysis."""
