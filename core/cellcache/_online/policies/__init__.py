"""The online policies that `_algorithms.py` lists, one to a module."""
