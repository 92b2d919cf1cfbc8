"""One analysis of a user's own ensemble: xarray and pandas outside, the filters inside."""
