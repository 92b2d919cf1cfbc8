"""A case, which is a model, a prior and observations; the config and its matrix."""
