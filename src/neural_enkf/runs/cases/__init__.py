"""What is to be run: a case, the config with its matrix, and an experiment with its fingerprint."""
