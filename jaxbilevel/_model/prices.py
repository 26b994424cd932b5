"""The terms by which a leader sets prices (`C`, `Q`) or is paid at them (`d_price`, `R`)."""

from jaxbilevel._model.errors import InputError
from jaxbilevel._model.problem import PRICE_FIELDS, Problem, stored
from jaxbilevel._model.sample import Sample
from jaxbilevel._model.text import listed


def price_terms(problem: Problem, sample: Sample | None = None) -> list[str]:
    """The names of those that the problem or its scenarios have."""
    terms = [field for field in PRICE_FIELDS if stored(problem, field) is not None]
    if sample is not None and sample.d_price is not None and "d_price" not in terms:
        terms.append("d_price")
    return terms


def refuse_price_terms(problem: Problem, sample: Sample | None, what: str, remedy: str) -> None:
    """Raise if there are any, for work that would otherwise ignore them in silence."""
    if terms := price_terms(problem, sample):
        raise InputError(f"{what} does not support {listed(terms)}. {remedy}")
