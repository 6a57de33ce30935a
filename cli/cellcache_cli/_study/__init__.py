"""The commands of "Plan and study"."""
