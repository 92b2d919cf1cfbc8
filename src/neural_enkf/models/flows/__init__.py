"""The built-in solvers, and exact solutions."""
