"""What should two motorways cost, when drivers can take the free road beside each?

Commuters drive from A to B, and lorries from A through B to C. Nobody knows tomorrow's traffic
or what the drivers' time is worth. The picture goes to tolls.png.

Needs: pip install "jaxbilevel[plot]"
"""

import functools

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxbilevel as jb

# Each row is a group on a stretch, and each pair of variables its trips on the two roads there.
STRETCHES = ["commuters_AB", "lorries_AB", "lorries_BC"]
PAYS = np.array([[1, 0], [0, 0], [1, 0], [0, 0], [0, 1], [0, 0]])
PROBLEM = jb.Problem(
    name="Tolls",
    sense="max",
    d_x=[0, 0],
    d_y=np.zeros(6),
    c=[4, 9, 10, 22, 8, 15],  # the worth of the time on the motorway, and on the free road
    C=PAYS,  # the drivers add the tolls to their cost,
    Q=PAYS.T,  # and the operator earns them
    B_eq=np.kron(np.eye(3), [1, 1]),
    b_eq=[60, 30, 30],
    x_bounds=(0, 20),
    y_bounds=(0, None),
    x_names=["toll_AB", "toll_BC"],
    y_names=[f"{stretch}_{road}" for stretch in STRETCHES for road in ("motorway", "free")],
    b_eq_names=STRETCHES,
)


def main(picture="tolls.png", n_scenarios=10):
    draw = functools.partial(jb.instances.random_scenarios, PROBLEM)
    sample_key, validation_key = jax.random.split(jax.random.key(0))
    days = draw(sample_key, n_scenarios)

    best = jb.solve(PROBLEM, days)
    print(f"Tolls of {best.x.round(2)} earn {best.value:.1f} ({best.status}).")
    # At those tolls some drivers are indifferent, and might as well take the free road.
    unlucky = jb.outcomes(PROBLEM, days, best.x, ties="pessimistic")
    print(f"If indifferent drivers stay away, they earn {unlucky.leader_value.mean():.1f}.")
    safe = jb.solve(PROBLEM, days, ties="pessimistic")
    print(f"Tolls that are {max(best.x - safe.x):.0e} lower earn {safe.value:.1f} even then.")

    check = jb.validate(
        PROBLEM,
        safe,
        draw,
        key=validation_key,
        n_scenarios=n_scenarios,
        n_fresh=1000,
        replications=3,
    )
    low, high = check.interval
    print(f"On fresh days they earn {low:.0f} to {high:.0f}. {check.advice}")

    ax = jb.plot.slice_through(PROBLEM, days, best, "toll_AB")
    ax.figure.savefig(picture, dpi=120)
    plt.close(ax.figure)
    return days, best, unlucky, check


if __name__ == "__main__":
    main()
