"""The loop, its checkpoints and scores, and a run's folder."""
