"""Updates of a matrix that has one row for each member."""
