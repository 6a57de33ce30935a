"""Stations, and where they reach."""
