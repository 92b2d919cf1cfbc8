"""One protocol and three kinds of model: a built-in flow, a command, and Python functions.

A model's settings answer all that a case may ask about it before it runs (settings.py). building.py makes
the model from them, and protocol.py says what a run may ask of that.
"""
