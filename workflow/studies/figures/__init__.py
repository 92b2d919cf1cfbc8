"""The paper's figures, and ours. `catalogue` lists them."""
