"""Policies that decide request by request, and the replay that measures them."""
