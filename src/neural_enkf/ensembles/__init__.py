"""Ensembles of fields: from files and Datasets to arrays and back, and the laws that their members obey."""
