"""The rule by which a network learns its demand. The coordinator and the replay both run it."""
