"""At what price should a producer offer its plant, when all output is paid at the market price?

A high offer may set the price, or lose the sale to a rival. The demand and the rivals' offers are
not known beforehand. The picture goes to offers.png.

Needs: pip install "jaxbilevel[plot]"
"""

import functools

import jax
import matplotlib.pyplot as plt

import jaxbilevel as jb

PROBLEM = jb.Problem(
    name="An offer to a market",
    sense="max",
    d_x=[0],
    d_y=[-20, 0, 0, 0],  # the producer's fuel cost
    c=[0, 30, 60, 120],  # the rivals' offers
    C=[[1], [0], [0], [0]],  # the market takes the offer as the plant's cost,
    R=[[1, 0, 0, 0]],  # and pays the price of the demand row for the plant's output
    B_eq=[[1, 1, 1, 1]],
    b_eq=[100],
    x_bounds=(0, 90),
    y_bounds=[(0, 60), (0, 55), (0, 70), (0, None)],  # the imports keep the price bounded
    x_names=["offer"],
    y_names=["own", "coal", "gas", "imports"],
    b_eq_names=["demand"],
)


def main(picture="offers.png", n_scenarios=10):
    draw = functools.partial(jb.instances.random_scenarios, PROBLEM)
    sample_key, validation_key = jax.random.split(jax.random.key(0))
    hours = draw(sample_key, n_scenarios)

    best = jb.solve(PROBLEM, hours)
    print(f"An offer of {best.x[0]:.2f} earns {best.value:.0f} ({best.status}).")
    print(f"The mean market price is {best.outcomes.prices.mean():.2f}.")
    unlucky = jb.outcomes(PROBLEM, hours, best.x, ties="pessimistic")
    print(f"If a rival's equal offer goes first, it earns {unlucky.leader_value.mean():.0f}.")

    check = jb.validate(
        PROBLEM,
        best,
        draw,
        key=validation_key,
        n_scenarios=n_scenarios,
        n_fresh=1000,
        replications=3,
    )
    low, high = check.interval
    print(f"In fresh hours it earns {low:.0f} to {high:.0f}. {check.advice}")

    ax = jb.plot.objective(PROBLEM, hours, best)
    ax.figure.savefig(picture, dpi=120)
    plt.close(ax.figure)
    return hours, best, unlucky, check


if __name__ == "__main__":
    main()
