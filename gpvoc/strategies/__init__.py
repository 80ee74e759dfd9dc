"""One strategy for each kind of problem. `choice.py` picks it, and nothing above asks which."""
