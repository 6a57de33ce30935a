"""Answering users, and fetching from the origin."""
