"""Stochastic linear bilevel programming in JAX.

Names load on first use, so that importing the package is instant and changes no JAX setting.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "_model.distributions": ("Distribution", "LogNormal", "Normal", "Sphere", "Uniform"),
    "_model.errors": (
        *("BilevelError", "BilevelWarning", "InfeasibleError", "InputError"),
        *("MissingExtraError", "NumericalError", "SizeLimitError", "UnboundedError"),
    ),
    "_model.problem": ("Problem",),
    "_model.risk": ("CVaR",),
    "_model.solution": ("Progress", "Solution", "Status"),
    "_kernels.respond": ("Response", "ResponseStatus", "respond"),
    "_geometry.chambers": ("chamber_complex",),
    "_geometry.faces": ("faces",),
    "_geometry.fiber_map": ("fiber_map",),
    "_methods.branch_and_bound": ("BranchAndBound",),
    "_methods.enumeration": ("Enumeration",),
    "_methods.local_search": ("LocalSearch",),
    "_methods.monte_carlo": ("MonteCarlo",),
    "_methods.objective": ("objective",),
    "_methods.smoothing": ("smoothed_objective",),
    "_methods.solve": ("solve", "solve_many"),
    "_methods.validation": ("validate",),
    "_files.cvxpy_model": ("from_cvxpy",),
    "_files.problems": ("load", "save"),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
_SUBMODULES = ("instances", "plot")
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
