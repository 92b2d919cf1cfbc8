"""What a Dataset means: its axes, members, fields and time."""
