"""Draw the README's picture: python docs/images/chambers.py."""

import io
from pathlib import Path

import jax
import matplotlib.pyplot as plt
from PIL import Image

import jaxbilevel as jb

problem = jb.instances.dense(nx=2, ny=2, rows=8, seed=0).replace(name="A leader with two variables")
costs = jb.Sphere(problem.ny).sample(jax.random.key(0), 200)
figure, (left, right) = plt.subplots(
    1, 2, figsize=(10, 4.3), width_ratios=(5, 4), layout="constrained"
)
solution = jb.solve(problem, costs)
jb.plot.chambers(problem, costs, solution, ax=left)
jb.plot.belief(problem, costs, solution, ax=right)
drawn = io.BytesIO()
figure.savefig(drawn, format="png", dpi=100)
few_colours = Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
few_colours.save(Path(__file__).with_suffix(".png"), optimize=True)
