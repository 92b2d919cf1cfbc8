"""The file formats of a member's state, with a module for each."""
