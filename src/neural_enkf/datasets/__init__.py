"""What a Dataset and a table mean: axes, members, times and sensors."""
