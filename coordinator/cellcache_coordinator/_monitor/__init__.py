"""Follows the stations' reports, and keeps the status and its history."""
