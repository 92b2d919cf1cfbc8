"""What an analysis keeps: signs, bounds, walls, identities and totals."""
