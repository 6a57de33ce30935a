"""A station's logic: events in, instructions out. It has no clock, no socket and no global randomness."""
