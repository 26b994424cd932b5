"""Which constraint is worth relaxing? Differentiate θ with respect to the right-hand sides.

A problem may be built from traced arrays, so one `jax.grad` prices every row at once.
"""

import jax
import jax.numpy as jnp

import jaxbilevel as jb


def main():
    problem = jb.instances.dispatch(nx=2, ny=12)
    costs = jb.Normal(problem.c, 0.2 * problem.c).sample(jax.random.key(0), 50)
    plan = jnp.array([40.0, 25.0])

    def value(b, demand):
        return jb.objective(problem.replace(b=b, b_eq=demand), costs)(plan)

    b, demand = jnp.asarray(problem.b), jnp.asarray(problem.b_eq)
    by_row, by_demand = jax.jit(jax.grad(value, argnums=(0, 1)))(b, demand)
    print("The change in the planner's expected cost, per unit more of")
    rows = [f"{name} capacity" for name in problem.y_names[: len(b) - 1]] + ["coal stock"]
    seasons = [f"demand in season {t + 1}" for t in range(len(demand))]
    slopes = by_row.tolist() + by_demand.tolist()
    for name, slope in zip(rows + seasons, slopes, strict=True):
        print(f"  {name:24}{slope:8.2f}")
    return problem, costs, plan, slopes


if __name__ == "__main__":
    main()
