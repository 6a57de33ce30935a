"""Every station draws its items by itself from the optimal probabilities."""

from cellcache._arrays import Ragged
from cellcache._planners.problem import Problem, Run
from cellcache._randomised.independent import independent_policy
from cellcache._randomised.sampler import draw


def solve(problem: Problem, run: Run) -> Ragged:
    network = problem.network
    by_capacity = independent_policy(network, problem.demand).by_capacity
    stations = zip(network.ids, network.capacity.tolist(), strict=True)
    return Ragged.from_rows([draw(by_capacity[capacity], run.seed, name) for name, capacity in stations])
