"""Train a small network to output the leader's decision, with θ as its loss.

The price of capacity changes from day to day. Instead of solving the problem for each price, we
teach a network to map a price to a capacity. No labels are needed: the gradient flows through θ.

Needs: pip install optax
"""

import jax
import jax.numpy as jnp
import optax

import jaxbilevel as jb

problem = jb.instances.knapsack(weights=[1, 2, 3, 4], price=0)
costs = jb.Sphere(problem.ny).sample(jax.random.key(0), 200)
items_packed = jb.objective(problem, costs)
LARGEST = 10.0
PRICES = jnp.linspace(0.05, 0.45, 32)


def capacity(parameters, price):
    hidden = jnp.tanh(parameters["w1"] * (price - 0.25) * 10 + parameters["b1"])
    # The sigmoid keeps the decision feasible; outside, θ is infinite and has no slope.
    return LARGEST * jax.nn.sigmoid(hidden @ parameters["w2"] + parameters["b2"])


def profit(x, price):
    return items_packed(x) - price * x


def loss(parameters):
    return -jax.vmap(lambda price: profit(capacity(parameters, price), price))(PRICES).mean()


@jax.jit
def train(parameters):
    optimiser = optax.adam(0.03)

    def step(carry, _):
        parameters, state = carry
        value, gradient = jax.value_and_grad(loss)(parameters)
        updates, state = optimiser.update(gradient, state)
        return (optax.apply_updates(parameters, updates), state), value

    return jax.lax.scan(step, (parameters, optimiser.init(parameters)), length=400)[1]


def main():
    w1, b1, w2 = jax.random.normal(jax.random.key(1), (3, 16))
    profits = -train({"w1": w1, "b1": b1, "w2": 0.1 * w2, "b2": jnp.zeros(())})
    exact = jb.solve_many([problem.replace(d_x=[-price]) for price in PRICES.tolist()], costs)
    best = sum(solution.value for solution in exact) / len(exact)
    print(f"Mean profit: untrained {profits[0]:.4f}, trained {profits[-1]:.4f}, best {best:.4f}")
    return float(profits[0]), float(profits[-1]), best


if __name__ == "__main__":
    main()
