"""Placement by chance: stations need no talk and no map, only how many stations a user sees."""
