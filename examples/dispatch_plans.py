"""From a model to a validated decision: how much clean capacity should a planner build?

A market dispatches the plants by their fuel costs, which the planner cannot foresee. We compare
three plans: for the mean cost alone, for the expectation, and for the worst 10 % of outcomes.
The pictures go to dispatch_plans.png.

Needs: pip install "jaxbilevel[plot]"
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxbilevel as jb

N_SCENARIOS = 100
TAIL = jb.CVaR(0.9)


def main(picture="dispatch_plans.png"):
    problem = jb.instances.dispatch(nx=2, ny=12, seed=5)
    fuel = jb.Normal(problem.c, 0.2 * problem.c)
    sample_key, fresh_key, validation_key = jax.random.split(jax.random.key(0), 3)
    costs = fuel.sample(sample_key, N_SCENARIOS)
    plans = {
        "mean cost": jb.solve(problem, problem.c),
        "expectation": jb.solve(problem, costs),
        "CVaR": jb.solve(problem, costs, risk=TAIL),
    }

    fresh = fuel.sample(fresh_key, 5000)
    markets = jax.jit(jax.vmap(lambda x, c: jb.respond(problem, x, c).y, in_axes=(None, 0)))
    scores = {}
    for name, plan in plans.items():
        outcomes = np.sort(plan.x @ problem.d_x + np.asarray(markets(plan.x, fresh)) @ problem.d_y)
        scores[name] = outcomes.mean(), outcomes[-len(outcomes) // 10 :].mean()
    print(f"{'Plan for':12}{'build':>14}{'promised':>10}{'true mean':>11}{'worst 10 %':>12}")
    for name, plan in plans.items():
        build = ", ".join(f"{amount:.1f}" for amount in plan.x)
        print(
            f"{name:12}{build:>14}{plan.value:10.0f}{scores[name][0]:11.0f}{scores[name][1]:12.0f}"
        )

    check = jb.validate(
        problem,
        plans["expectation"],
        fuel,
        key=validation_key,
        n_scenarios=N_SCENARIOS,
        replications=8,
    )
    low, high = check.interval
    print(f"The plan for the expectation truly costs {low:.0f} to {high:.0f}. {check.advice}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(13, 5.5), layout="constrained")
    jb.plot.chambers(problem, costs, plans["expectation"], ax=left)
    callout = {"textcoords": "offset points", "bbox": {"color": "white", "pad": 2}}
    bins = np.linspace(4000, 9500, 56)
    for name, plan in plans.items():
        left.plot(*plan.x, "o", color="white", markeredgecolor="black")
        left.annotate(name, plan.x, (10, 8), **callout)
        jb.plot.outcomes(problem, fresh, plan, risk=TAIL, name=name, bins=bins, ax=right)
    figure.savefig(picture, dpi=120)
    plt.close(figure)
    return scores, check


if __name__ == "__main__":
    main()
