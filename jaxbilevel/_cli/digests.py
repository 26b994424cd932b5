"""The hashes by which a study recognises the runs that its results file already has.

Stored files hold these hashes, so what goes into them is part of the format. A problem that version
1 of the problem format can state is hashed by `_FIELDS` alone, each matrix as if it were dense.
Whatever else changes an answer is added only where it is used.
"""

import hashlib
import json
import math
from collections.abc import Iterator

import numpy as np

from jaxbilevel._cli.costs import CostSource
from jaxbilevel._model.matrices import Sparse, is_sparse
from jaxbilevel._model.prices import price_terms
from jaxbilevel._model.problem import Problem, stored
from jaxbilevel._model.scenarios import Scenarios

_FIELDS = (
    *("d_x", "d_y", "A", "B", "b", "A_eq", "B_eq", "b_eq"),
    *("A_leader", "B_leader", "b_leader", "A_leader_eq", "b_leader_eq"),
    *("x_bounds", "y_bounds", "offset", "c", "sense", "name", "x_names", "y_names", "x_integer"),
)
_MAX_DENSE_ENTRIES = 25_000_000
"""No matrix of version 1 is larger. One that is, is hashed by its non-zeros."""
_ENTRIES_AT_ONCE = 1 << 20


def digest(*parts: object) -> str:
    """A hash of arrays and JSON values."""
    found = hashlib.sha256()
    for part in parts:
        for chunk in _chunks(part):
            found.update(chunk)
    return found.hexdigest()[:32]


def content_digest(problem: Problem, source: CostSource) -> str:
    """A hash of a problem and its random data. Row names change no answer, and are left out."""
    parts: list[object] = [stored(problem, field) for field in _FIELDS]
    if source.is_random:
        parameters = sorted(vars(source.costs).items())
        parts += [type(source.costs).__name__, *(value for _, value in parameters)]
    elif isinstance(source.costs, Scenarios):
        for field, array in sorted(vars(source.costs).items()):
            if array is not None:
                parts += [field, np.asarray(array)]
    else:
        parts += [source.costs, source.weights]
    if problem.follower_sense != "min":
        parts.append(problem.follower_sense)
    for field in price_terms(problem):
        parts += [f"the problem's {field}", stored(problem, field)]
    return digest(*parts)


def _chunks(part: object) -> Iterator[bytes]:
    if is_sparse(part):
        yield from _sparse_chunks(part)
    elif isinstance(part, np.ndarray):
        yield f"{part.shape}".encode()
        yield part.astype("<f8").tobytes()
    else:
        yield json.dumps([part]).encode()


def _sparse_chunks(matrix: Sparse) -> Iterator[bytes]:
    rows, columns = map(int, matrix.shape)
    yield f"{(rows, columns)}".encode()
    if math.prod(matrix.shape) > _MAX_DENSE_ENTRIES:
        for array in (matrix.indptr, matrix.indices, matrix.data):
            yield array.astype("<f8").tobytes()
        return
    step = max(1, _ENTRIES_AT_ONCE // max(columns, 1))
    for start in range(0, rows, step):
        yield matrix[start : start + step].toarray().astype("<f8").tobytes()
