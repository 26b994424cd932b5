"""What should a retailer charge by night and by day, when customers can shift their load?

A household needs some energy, and prefers to use it by day. It can also buy from a rival at a flat
price. The retailer pays the wholesale price of the period. The picture goes to tariff.png.

Needs: pip install "jaxbilevel[plot]"
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxbilevel as jb

PROBLEM = jb.Problem(
    name="A time-of-use tariff",
    sense="max",
    d_x=[0, 0],
    d_y=[-10, -22, 0],  # the wholesale prices, in cents per kWh
    c=[6, 0, 35],  # the inconvenience of the night, and the rival's price
    C=np.eye(3, 2),
    Q=np.eye(2, 3),
    B_eq=[[1, 1, 1]],
    b_eq=[10],
    x_bounds=(10, 45),
    y_bounds=[(0, 6), (0, 12), (0, None)],  # only part of the load can move to the night
    x_names=["night_price", "day_price"],
    y_names=["night", "day", "rival"],
    b_eq_names=["need"],
)


def households(key, n):
    """They differ in their need, their dislike of the night, and the rival that they know of."""
    low, high = np.array([[7, 2, 30], [13, 10, 40]])
    need, dislike, rival = (low + (high - low) * np.asarray(jax.random.uniform(key, (n, 3)))).T
    return jb.Scenarios(c=np.column_stack([dislike, np.zeros(n), rival]), b_eq=need)


def main(picture="tariff.png", n_scenarios=10):
    sample_key, validation_key = jax.random.split(jax.random.key(0))
    sample = households(sample_key, n_scenarios)

    best = jb.solve(PROBLEM, sample)
    print(f"Prices of {best.x.round(2)} earn {best.value:.1f} per household ({best.status}).")
    print(f"The mean use of {PROBLEM.y_names} is {best.outcomes.y.mean(0).round(1)}.")
    unlucky = jb.outcomes(PROBLEM, sample, best.x, ties="pessimistic")
    print(f"If ties go against the retailer, they earn {unlucky.leader_value.mean():.1f}.")

    check = jb.validate(
        PROBLEM,
        best,
        households,
        key=validation_key,
        n_scenarios=n_scenarios,
        n_fresh=1000,
        replications=3,
    )
    low, high = check.interval
    print(f"On fresh households they earn {low:.0f} to {high:.0f}. {check.advice}")

    ax = jb.plot.slice_through(PROBLEM, sample, best, "night_price")
    ax.figure.savefig(picture, dpi=120)
    plt.close(ax.figure)
    return sample, best, unlucky, check


if __name__ == "__main__":
    main()
