"""The commands of "Try it live", and the local network that they run."""
