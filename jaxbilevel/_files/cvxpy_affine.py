"""The coefficients of CVXPY expressions, found without changing the user's objects.

They are the gradient at zero. CVXPY has no gradient for a few affine atoms, such as `real` and a
first power, and those expressions are evaluated along each axis instead.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxbilevel._files.text import quoted
from jaxbilevel._model import tolerances
from jaxbilevel._model.arrays import ArrayLike, as_floats
from jaxbilevel._model.errors import InputError, import_extra

if TYPE_CHECKING:
    from cvxpy import Parameter, Variable

Expression: TypeAlias = Any
"""A CVXPY expression. The base class does not declare the `args` that every one has."""

cp = import_extra("cvxpy", "cvxpy", "from_cvxpy")

LARGE_STEP = 2.0**200
"""Scaling by a power of two is exact, and by this one it rounds a constant part away."""

# What CVXPY's atoms raise where they have no rule, or were given the wrong kind of argument.
_ATOM_ERRORS = (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)


class Columns:
    """The user's variables as one vector, each flattened row by row."""

    def __init__(self, variables: Sequence["Variable"]) -> None:
        self.size = sum(variable.size for variable in variables)
        self._vector = cp.Variable(self.size)
        self._probe = np.random.default_rng(0).uniform(1, 2, self.size)
        self._positions = {}
        self._stand_ins = {}
        self._probes = {}
        start = 0
        for variable in variables:
            part = slice(start, start + variable.size)
            self._positions[variable.id] = range(part.start, part.stop)
            self._stand_ins[variable.id] = cp.reshape(self._vector[part], variable.shape, order="C")
            self._probes[variable.id] = cp.Constant(self._probe[part].reshape(variable.shape))
            start = part.stop

    def affine(
        self, expression: Expression, values: Mapping[int, ArrayLike] | None = None
    ) -> tuple[sparse.csr_array, Float[np.ndarray, " m"]]:
        """The matrix and constant of an affine expression, with `values` for some parameters."""
        if not expression.is_affine() or expression.is_complex():
            raise InputError(
                f"{quoted(str(_first_nonlinear(expression)))} is not linear and real. Both levels "
                "must be LPs: restate it with further variables and linear constraints."
            )
        constants = {key: cp.Constant(value) for key, value in (values or {}).items()}
        try:
            flat = cp.vec(_substituted(expression, self._stand_ins | constants), order="C")
            constant = self._value(flat, np.zeros(self.size))
            actual = self._value(flat, self._probe)
            matrix = self._gradient(flat)
            if matrix is None:
                matrix = self._differences(flat, constant, expression.variables())
        except InputError:
            raise
        except _ATOM_ERRORS as error:
            culprit = _first_without_value(expression, self._probes | constants)
            raise InputError(
                f"CVXPY cannot evaluate {quoted(str(culprit))} ({error}). "
                "Restate it with sums and matrix products."
            ) from error
        sizes = abs(matrix) @ self._probe + np.abs(constant)
        predicted = matrix @ self._probe + constant
        slack = tolerances.CONFIRMATION * np.where(np.isfinite(sizes), sizes, 0)
        if not np.isclose(predicted, actual, rtol=tolerances.CONFIRMATION, atol=slack).all():
            raise InputError(
                f"The coefficients of {quoted(str(expression))} do not reproduce its value. "
                "Look for NaN in its data, or restate it with matrix products."
            )
        matrix.eliminate_zeros()
        return matrix, constant

    def is_affine_in(self, expression: Expression, parameter: "Parameter") -> bool:
        """Whether the expression is affine in the parameter once the variables are fixed."""
        stand_ins = self._probes | {parameter.id: cp.Variable(parameter.shape)}
        return bool(_substituted(expression, stand_ins).is_affine())

    def _value(self, flat: Expression, point: Float[np.ndarray, " n"]) -> Float[np.ndarray, " m"]:
        self._vector.value = point
        value = flat.value
        return np.asarray(value.toarray() if sparse.issparse(value) else value, float).ravel()

    def _gradient(self, flat: Expression) -> sparse.csr_array | None:
        if not flat.variables():
            return sparse.csr_array((flat.size, self.size))
        self._vector.value = np.zeros(self.size)
        try:
            gradient = flat.grad.get(self._vector)
        except _ATOM_ERRORS:
            return None
        if gradient is None:
            return None
        if not sparse.issparse(gradient):
            gradient = np.reshape(gradient, (self.size, flat.size))
        return sparse.csr_array(gradient.T, dtype=float)

    def _differences(
        self, flat: Expression, constant: Float[np.ndarray, " m"], variables: list["Variable"]
    ) -> sparse.csr_array:
        transposed = sparse.lil_array((self.size, flat.size))
        finite = np.isfinite(constant)
        for variable in variables:
            for j in self._positions[variable.id]:
                moved = self._value(flat, LARGE_STEP * np.eye(1, self.size, j)[0])
                rows = np.flatnonzero(finite & (moved != constant))
                transposed[j, rows] = (moved[rows] - constant[rows]) / LARGE_STEP
        return sparse.csr_array(transposed.T)


def numbers_of(value: Expression | ArrayLike, shape: tuple[int, ...]) -> Float[np.ndarray, " n"]:
    """A variable's bound, be it a number, an array or a constant expression, flattened."""
    if isinstance(value, cp.Expression):
        value = _substituted(value, {}).value
    return np.broadcast_to(as_floats("bounds", value, infinite=True), shape).ravel()


def _substituted(expression: Expression, stand_ins: Mapping[int, Expression]) -> Expression:
    if isinstance(expression, cp.Variable | cp.Parameter):
        if expression.id in stand_ins:
            return stand_ins[expression.id]
        if expression.value is None:
            raise InputError(f"The parameter {expression.name()} has no value. Set its .value.")
        return cp.Constant(expression.value)
    if not expression.args:
        return expression
    return expression.copy([_substituted(argument, stand_ins) for argument in expression.args])


def _first_nonlinear(expression: Expression) -> Expression:
    for argument in expression.args:
        if not argument.is_affine():
            return _first_nonlinear(argument)
    return expression


def _first_without_value(expression: Expression, stand_ins: Mapping[int, Expression]) -> Expression:
    for argument in expression.args:
        try:
            _substituted(argument, stand_ins).value  # noqa: B018
        except _ATOM_ERRORS:
            return _first_without_value(argument, stand_ins)
    return expression
