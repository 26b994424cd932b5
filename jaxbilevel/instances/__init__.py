"""Ready-made problems: the paper's examples, a random family, and models of planning and pricing.

The paper is Muñoz, Salas and Svensson, *Exploiting the polyhedral geometry of stochastic linear
bilevel programming* (arXiv 2211.02268). A function that takes a `seed` gives the same problem for
the same seed.
"""

from collections.abc import Callable

from jaxbilevel._model.problem import Problem
from jaxbilevel.instances._paper import cut_diamond, diamond, knapsack, truncated_pyramid
from jaxbilevel.instances._planning import dense, dispatch, network
from jaxbilevel.instances._pricing import offers, random_scenarios, tariff, tolls

__all__ = [
    "cut_diamond",
    "dense",
    "diamond",
    "dispatch",
    "knapsack",
    "network",
    "offers",
    "random_scenarios",
    "tariff",
    "tolls",
    "truncated_pyramid",
]

GENERATORS: dict[str, Callable[..., Problem]] = {
    function.__name__.replace("_", "-"): function
    for function in (
        *(diamond, cut_diamond, truncated_pyramid, knapsack),
        *(dense, network, dispatch, tolls, tariff, offers),
    )
}
"""The functions that make a problem, by their names on the command line."""
