"""Built-in models. They bring their compiled moves through the protocols that any model has."""

from distrare.problems.assignment import quadratic_assignment
from distrare.problems.bridges import bridge_grid
from distrare.problems.clustering import clustering
from distrare.problems.cnf import cnf
from distrare.problems.inventory import base_stock
from distrare.problems.knapsack import knapsack
from distrare.problems.markov_chain import markov_chain
from distrare.problems.max_cut import max_cut
from distrare.problems.networks import queueing_network
from distrare.problems.permutation_sum import permutation_sum
from distrare.problems.policy import maze, policy_search
from distrare.problems.single_queue import single_queue
from distrare.problems.sums import independent_sum
from distrare.problems.tails import two_tailed_sum
from distrare.problems.tours import travelling_salesman

__all__ = [
    "base_stock",
    "bridge_grid",
    "clustering",
    "cnf",
    "independent_sum",
    "knapsack",
    "markov_chain",
    "max_cut",
    "maze",
    "permutation_sum",
    "policy_search",
    "quadratic_assignment",
    "queueing_network",
    "single_queue",
    "travelling_salesman",
    "two_tailed_sum",
]
