"""The network, demand, policy and rules of an epoch, and what each agent is told of them."""
