"""Trials: twin experiments with truths from the prior, which test a method's error bars on one case."""
