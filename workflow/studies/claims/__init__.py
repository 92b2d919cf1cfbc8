"""The tables of docs/reproduction.md: the paper's claims, a module for each case, and our own findings."""
