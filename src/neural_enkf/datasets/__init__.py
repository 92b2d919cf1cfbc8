"""One analysis of a user's own ensemble: xarray and tables outside, the filters inside."""
