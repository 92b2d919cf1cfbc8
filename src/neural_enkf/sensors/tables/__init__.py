"""Tables of readings, as people, loggers and solvers write them."""
