"""One protocol and three kinds of model: a built-in flow, a command, and Python functions."""
