"""The coefficients of CVXPY expressions, found without changing the user's objects."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbilevel._files.text import quoted
from jaxbilevel._model import tolerances
from jaxbilevel._model.arrays import as_floats
from jaxbilevel._model.errors import InputError, import_extra

cp = import_extra("cvxpy", "cvxpy", "from_cvxpy")


class Columns:
    """The user's variables as one vector, each flattened row by row."""

    def __init__(self, variables: Sequence[Any]) -> None:
        self.size = sum(variable.size for variable in variables)
        self._vector = cp.Variable(self.size)
        self._probe = np.random.default_rng(0).uniform(1, 2, self.size)
        self._stand_ins, self._probes, start = {}, {}, 0
        for variable in variables:
            part = slice(start, start + variable.size)
            self._stand_ins[variable.id] = cp.reshape(self._vector[part], variable.shape, order="C")
            self._probes[variable.id] = cp.Constant(self._probe[part].reshape(variable.shape))
            start = part.stop

    def affine(
        self, expression: Any, values: Mapping[int, Any] | None = None
    ) -> tuple[Float[np.ndarray, "m n"], Float[np.ndarray, " m"]]:
        """The matrix and constant of an affine expression, with `values` for some parameters."""
        constants = {key: cp.Constant(value) for key, value in (values or {}).items()}
        if not expression.is_affine() or expression.is_complex():
            raise InputError(
                f"{quoted(str(_first_nonlinear(expression)))} is not linear and real. Both levels "
                "must be LPs: restate it with further variables and linear constraints."
            )
        flat = cp.vec(_substituted(expression, self._stand_ins | constants), order="C")
        self._vector.value = np.zeros(self.size)
        constant, gradient = _dense(flat.value).ravel(), flat.grad.get(self._vector)
        shape = (self.size, flat.size)
        matrix = (np.zeros(shape) if gradient is None else _dense(gradient).reshape(shape)).T
        self._vector.value = self._probe
        sizes = np.abs(matrix) @ self._probe + np.abs(constant)
        predicted, actual = matrix @ self._probe + constant, _dense(flat.value).ravel()
        slack = tolerances.CONFIRMATION * np.where(np.isfinite(sizes), sizes, 0)
        if not np.isclose(predicted, actual, rtol=tolerances.CONFIRMATION, atol=slack).all():
            raise InputError(
                f"The coefficients of {quoted(str(expression))} do not reproduce its value. "
                "Look for NaN in its data, or restate it with matrix products."
            )
        return matrix, constant

    def is_affine_in(self, expression: Any, parameter: Any) -> bool:
        """Whether the expression is affine in the parameter once the variables are fixed."""
        stand_ins = self._probes | {parameter.id: cp.Variable(parameter.shape)}
        return bool(_substituted(expression, stand_ins).is_affine())


def numbers_of(value: Any, shape: tuple[int, ...]) -> Float[np.ndarray, " n"]:
    """A variable's bound, be it a number, an array or a constant expression, flattened."""
    if isinstance(value, cp.Expression):
        value = _substituted(value, {}).value
    return np.broadcast_to(as_floats("bounds", value, infinite=True), shape).ravel()


def _substituted(expression: Any, stand_ins: Mapping[int, Any]) -> Any:
    if isinstance(expression, cp.Variable | cp.Parameter):
        if expression.id in stand_ins:
            return stand_ins[expression.id]
        if expression.value is None:
            raise InputError(f"The parameter {expression.name()} has no value. Set its .value.")
        return cp.Constant(expression.value)
    if not expression.args:
        return expression
    return expression.copy([_substituted(argument, stand_ins) for argument in expression.args])


def _first_nonlinear(expression: Any) -> Any:
    for argument in expression.args:
        if not argument.is_affine():
            return _first_nonlinear(argument)
    return expression


def _dense(value: Any) -> np.ndarray:
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value, float)
