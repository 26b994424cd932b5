"""What integer leader variables do to boxes."""

import numpy as np
from jaxtyping import Bool, Float

from jaxbilevel._linear.affine import apply
from jaxbilevel._model import tolerances


class Lattice:
    """The affine functions of x that must be whole. Most are one scaled variable: an *axis*."""

    def __init__(self, forms: Float[np.ndarray, "integers nx+1"]) -> None:
        self._forms = forms
        single = forms[(forms[:, :-1] != 0).sum(1) == 1]
        self.axes, first = np.unique(abs(single[:, :-1]).argmax(1), return_index=True)
        single = single[first] * np.sign(single[first, self.axes])[:, None]
        self._scale = single[np.arange(len(first)), self.axes]
        self._shift = single[:, -1]

    def __bool__(self) -> bool:
        return len(self._forms) > 0

    def rounded(
        self, x: Float[np.ndarray, "k nx"], how: str = "nearest"
    ) -> Float[np.ndarray, "k nx"]:
        """Points with their integer axes rounded up, down or to the nearest."""
        shift = {"up": 1 - tolerances.INTEGRALITY, "down": tolerances.INTEGRALITY, "nearest": 0.5}
        whole = np.floor(x[:, self.axes] * self._scale + self._shift + shift[how])
        x = x.copy()
        x[:, self.axes] = (whole - self._shift) / self._scale
        return x

    def meets(
        self, low: Float[np.ndarray, "k nx"], high: Float[np.ndarray, "k nx"]
    ) -> Bool[np.ndarray, " k"]:
        """Whether each function takes a whole value somewhere in each box."""
        middle = apply(self._forms, (high + low) / 2)
        reach = (high - low) / 2 @ abs(self._forms[:, :-1]).T + tolerances.INTEGRALITY
        return (np.floor(middle + reach) >= middle - reach).all(1)

    def fractions(self, x: Float[np.ndarray, "k nx"]) -> Float[np.ndarray, "k axes"]:
        """How far each integer axis is from a whole number."""
        values = x[:, self.axes] * self._scale + self._shift
        return abs(values - values.round())
