"""Affine functions of x and y, in which scenarios differ only by the part without y."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._linear import affine
from jaxbilevel._model.matrices import Matrix, is_sparse


class Forms(NamedTuple):
    """The functions `of_y @ y + of_x[s] @ [x, 1]` of scenario s.

    Constraints are forms that are at most zero, or zero. This is the one form of `b_s − A_s x`
    on the host: `of_x[s]` is `[A_s, −b_s]`, and has one scenario if all share it.
    """

    of_y: Matrix
    of_x: Float[np.ndarray, "#scenarios forms nx+1"]

    @property
    def size(self) -> int:
        """The number of functions."""
        return self.of_x.shape[1]

    def take(self, chosen: Bool[np.ndarray, " forms"] | Int[np.ndarray, " k"]) -> "Forms":
        """Some of the functions."""
        return Forms(self.of_y[chosen], self.of_x[:, chosen])

    def scaled(self, factors: Float[np.ndarray, " forms"]) -> "Forms":
        """Each function times its factor."""
        return Forms(_scaled(self.of_y, factors[:, None]), self.of_x * factors[:, None])

    def normalised(self) -> "Forms":
        """Scaled so that each slope in x and y has length one, in the scenario of its longest."""
        if not self.size:
            return self
        slopes = self.of_x[..., :-1]
        squares = (self.of_y * self.of_y).sum(axis=1) + (slopes * slopes).sum(2).max(0)
        return self.scaled(1 / np.sqrt(np.where(squares > 0, squares, 1)))

    def with_x(self, x_map: Float[np.ndarray, "nx new_nx+1"]) -> "Forms":
        """After the substitution `x = x_map(u)`."""
        if not self.size:
            return Forms(self.of_y, np.zeros((1, 0, x_map.shape[1])))
        if not np.count_nonzero(self.of_x):
            return Forms(self.of_y, np.zeros((*self.of_x.shape[:2], x_map.shape[1])))
        return Forms(self.of_y, affine.compose(self.of_x, x_map))

    def with_y(self, y: "Forms") -> "Forms":
        """After the substitution of these dense forms for y."""
        of_x = self.of_x + self.of_y @ y.of_x
        size = abs(self.of_y) @ abs(y.of_x) + np.zeros(of_x.shape)
        return Forms(affine.cancelled_product(self.of_y, y.of_y), affine.without_noise(of_x, size))

    def with_y_moved(
        self, scale: Float[np.ndarray, " n"], shift: Float[np.ndarray, " n"] | None = None
    ) -> "Forms":
        """After the substitution `y = scale · v + shift`, which keeps a sparse matrix sparse."""
        of_x = self.of_x
        if shift is not None:
            of_x = of_x.copy()
            of_x[..., -1] += self.of_y @ shift
            size = np.zeros(of_x.shape)
            size[..., -1] = abs(self.of_y) @ abs(shift)
            of_x = affine.without_noise(of_x, size)
        return Forms(_scaled(self.of_y, scale[None]), of_x)


def stacked(parts: Sequence[Forms]) -> Forms:
    """The functions of all parts, one below the other."""
    parts = [part for part in parts if part.size] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    scenarios = max(len(part.of_x) for part in parts)
    of_x = [np.broadcast_to(part.of_x, (scenarios, *part.of_x.shape[1:])) for part in parts]
    matrices = [part.of_y for part in parts]
    if any(map(is_sparse, matrices)):
        from scipy import sparse

        of_y = sparse.vstack([sparse.csr_array(matrix) for matrix in matrices], format="csr")
    else:
        of_y = np.concatenate(matrices)
    return Forms(of_y, np.concatenate(of_x, axis=1))


def shared(arrays: Float[np.ndarray, "scenarios *shape"]) -> Float[np.ndarray, "#scenarios *shape"]:
    """One scenario's array if all have the same, so that they share the work on it."""
    return arrays[:1] if len(arrays) > 1 and (arrays == arrays[:1]).all() else arrays


def _scaled(matrix: Matrix, factors: Float[np.ndarray, "#rows #columns"]) -> Matrix:
    return (matrix * factors).tocsr() if is_sparse(matrix) else matrix * factors
