"""Flow solvers and exact solutions. Nothing here knows a filter."""
