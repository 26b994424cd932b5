"""A model of θ around a point: its slope, and the jump at each wall that is one pivot away.

The slope alone says to raise a price, and knows nothing of the customers who then leave. With each
jump smoothed into a ramp, the model has a gradient that weighs the two. The ramps are then made
ever steeper, which leads to a point just short of the jumps that harm and just past those that
help. The model only proposes a direction; an exact line search judges it.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._kernels.risk import risk_weights
from jaxbilevel._methods.pricing.setting import Setting
from jaxbilevel._model import tolerances
from jaxbilevel._model.ties import tie_sign
from jaxbilevel._parametric.closed.family import families_of
from jaxbilevel._parametric.closed.regions import all_walls
from jaxbilevel._parametric.closed.tableaus import Tableaus
from jaxbilevel._runtime import policy

_WALLS_PER_VARIABLE = 2
_STEPS = 80
_SOFTNESS = (0.3, 0.01)
"""The first and the last width of a ramp, as a share of the radius."""
_MOMENTUM = 0.7
_PROJECTIONS = 3


class Outlook:
    """The model at x, from a basis of each term that is optimal there."""

    def __init__(
        self, setting: Setting, x: Float[np.ndarray, " nx"], bases: Int[np.ndarray, "terms n"]
    ) -> None:
        self._setting = setting
        self._x = x
        slopes = np.zeros((len(bases), setting.nx))
        losses = np.zeros(len(bases))
        found = []
        for family, numbers in families_of(setting.programs, len(setting.weights)):
            entries = (family.m + 2 * family.n) * (setting.nx + 1)
            for part in policy.parts(len(numbers), entries, policy.ENTRIES_IN_CACHE):
                term = np.arange(len(numbers))[part]
                own = numbers[part]
                tableaus = Tableaus(
                    family, term, bases[own, : family.n], tie_sign(setting.job.ties)
                )
                loss, curvature = tableaus.losses(np.arange(len(term)))
                slopes[own] = loss[:, :-1] + 2 * curvature @ x
                losses[own] = loss @ np.append(x, 1) + curvature @ x @ x
                walls = all_walls(tableaus.margins, setting.territory.box)
                order = np.lexsort((walls.row @ np.append(-x, 1), walls.polytope))
                rank = np.arange(len(order)) - np.searchsorted(walls.polytope, walls.polytope)
                near = order[rank < _WALLS_PER_VARIABLE * setting.nx]
                jumps = tableaus.jumps(walls.polytope[near], walls.margin[near], x)
                found.append((own[walls.polytope[near]], walls.row[near], jumps))
        term, rows, jumps = map(np.concatenate, zip(*found, strict=True))
        totals = losses.reshape(len(setting.weights), -1).sum(1, keepdims=True)
        weights = risk_weights(totals, setting.weights, setting.job.risk).repeat(
            len(setting.programs)
        )
        self._slope = weights @ slopes + setting.instance.loss[:-1]
        self._normals = rows[:, :-1]
        self._distances = -(rows @ np.append(x, -1))
        self._jumps = weights[term] * jumps

    def best_step(self, radius: float, rng: np.random.Generator) -> Float[np.ndarray, " nx"]:
        """A step of at most this length in each variable that the model favours."""
        near = self._distances < 2 * radius * abs(self._normals).sum(1)
        normals = self._normals[near]
        distances = self._distances[near]
        jumps = self._jumps[near]
        step = self._admissible(radius / 3 * rng.normal(size=len(self._x)), radius)
        velocity = np.zeros(len(step))
        for width in radius * np.geomspace(*_SOFTNESS, _STEPS):
            ramps = 1 - np.tanh((normals @ step - distances) / width) ** 2
            gradient = self._slope + (jumps * ramps / (2 * width)) @ normals
            # What the leader's rows would cancel must not set the length of the move.
            size = abs(gradient).max() + tolerances.ZERO
            move = self._admissible(step - width / size * gradient, radius) - step
            velocity = _MOMENTUM * velocity + width / 2 * move / (
                abs(move).max() + tolerances.ZERO * width
            )
            step = self._admissible(step + velocity, radius)
        return step

    def _admissible(
        self, step: Float[np.ndarray, " nx"], radius: float
    ) -> Float[np.ndarray, " nx"]:
        """Nearly the closest step within the radius, the box and the leader's rows."""
        low = np.maximum(-radius, -1 - self._x)
        high = np.minimum(radius, 1 - self._x)
        rows = self._setting.territory.leader_rows
        step = step.clip(low, high)
        for _ in range(_PROJECTIONS if len(rows) else 0):
            excess = rows @ np.append(self._x + step, -1)
            if excess.max() <= 0:
                break
            normal = rows[excess.argmax(), :-1]
            free = normal * np.where(normal > 0, step > low, step < high)
            if free.any():
                step = (step - excess.max() / (free @ free) * free).clip(low, high)
        return step
