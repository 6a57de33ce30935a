"""What the agent keeps on disk: its stations' states and their content, with fills and eviction."""
