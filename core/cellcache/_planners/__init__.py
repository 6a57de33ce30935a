"""The planners that `_algorithms.py` lists, one to a module, and what they share."""
