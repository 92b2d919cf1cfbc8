"""What an analysis must keep: signs, bounds and walls."""
