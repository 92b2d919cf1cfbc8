"""Methods that use whole traces of readings, and run the members more than once."""
