"""The agent's dealings with its neighbours, the coordinator and Redis."""
