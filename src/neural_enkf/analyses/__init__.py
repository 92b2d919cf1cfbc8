"""The way from a Dataset and a table to the filter, and back."""
