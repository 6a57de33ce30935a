"""Learns the demand from the agents' counts."""
