"""Popularity lists, traces and logs."""
