"""References and illustrations on a built-in flow, which run no filter."""
