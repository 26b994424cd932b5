"""How many scenarios are enough? Solve many samples of each size as one batch.

The optimum of a small sample is too hopeful, and its decision is worse than it looks. A large
sample that the solves never saw stands in for the truth.
"""

import jax
import numpy as np

import jaxbilevel as jb

REPEATS = 40


def main():
    problem = jb.instances.dense(nx=2, ny=3, rows=6, seed=3)
    sphere = jb.Sphere(problem.ny)
    truth = jax.jit(jax.vmap(jb.objective(problem, sphere.sample(jax.random.key(0), 5000))))
    rows = []
    print("scenarios  promised  delivered")
    for n in (2, 8, 32):
        samples = sphere.sample(jax.random.key(n), REPEATS * n).reshape(REPEATS, n, problem.ny)
        solutions = jb.solve_many(problem, samples)
        promised = np.mean([solution.value for solution in solutions])
        delivered = float(truth(np.stack([solution.x for solution in solutions])).mean())
        print(f"{n:9}{promised:10.4f}{delivered:11.4f}")
        rows.append((promised, delivered))
    return rows


if __name__ == "__main__":
    main()
