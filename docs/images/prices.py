"""Draw the picture of the page on prices: python docs/images/prices.py."""

import io
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

import jaxbilevel as jb

problem = jb.Problem(
    sense="max",
    d_x=[0],
    d_y=[0, 0],
    C=[[1], [0]],
    Q=[[1, 0]],
    B_eq=[[1, 1]],
    b_eq=[30],
    x_bounds=(0, 10),
    y_bounds=(0, None),
    x_names=["toll"],
)
days = jb.Scenarios(c=[[2, 5], [2, 7], [2, 10]])
figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, ties in zip(axes, ("optimistic", "pessimistic"), strict=True):
    solution = jb.solve(problem, days, ties=ties)
    jb.plot.objective(
        problem.replace(name=f"{ties.title()} ties"), days, solution, ties=ties, ax=ax
    )
drawn = io.BytesIO()
figure.savefig(drawn, format="png", dpi=100)
few_colours = Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
few_colours.save(Path(__file__).with_suffix(".png"), optimize=True)
