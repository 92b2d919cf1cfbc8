"""Ensembles that stay on disk, and work on them member by member or block by block."""
