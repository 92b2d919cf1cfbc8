"""Where an ensemble's values stand, and how a field is read between its points."""
