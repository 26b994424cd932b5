"""Reading scenarios from a file or a data frame."""

import numpy as np

from jaxbilevel._data.addresses import Catalogue
from jaxbilevel._data.frames import Frame, frame_sheet
from jaxbilevel._data.samples import read_labels
from jaxbilevel._data.tables import as_table_scenarios
from jaxbilevel._files.array_files import read_npy, read_npz
from jaxbilevel._files.problems import holds_problem, read_stored_scenarios
from jaxbilevel._files.tables import read_sheet
from jaxbilevel._files.text import PathLike, as_path, reading
from jaxbilevel._model.problem import Problem, on_host
from jaxbilevel._model.sample import bind
from jaxbilevel._model.scenarios import Scenarios
from jaxbilevel._model.titles import has_index, is_frame


def load_scenarios(source: PathLike | Frame, problem: Problem) -> Scenarios:
    """Read a table with one row per scenario. What it leaves out keeps the problem's value.

    A title addresses one entry: `c[gas]`, `d_y[gas]`, `b[line3]`, `b_eq[bus7]`,
    `A[line3,upgrade]`, `A_eq[bus7,upgrade]`, `y_low[wind]`, `y_high[wind]` or `d_price[bus7]`.
    In the brackets stands a name or, if no name matches, an index from 0. A bare variable name is
    a cost, and a column called `weight` weights the scenarios.

    Args:
        source: A CSV, `.xlsx`, Parquet or `.npy` file; a `.npz` file with the arrays of
            `Scenarios` by name; the problem's own JSON or SMPS file; or a data frame of pandas,
            Polars or Arrow.
        problem: The problem whose entries the titles address.

    Returns:
        Scenarios that hold only the arrays that the table addresses, and its weights unscaled.

    Raises:
        InputError: If a title matches nothing, or a cell is no number. The message says where.
    """
    problem = on_host(problem)
    catalogue = Catalogue.of(problem)
    if is_frame(source):
        return as_table_scenarios(frame_sheet(source), catalogue)
    if isinstance(source, Scenarios) or has_index(source):
        read = read_labels(problem, source)
        return read if isinstance(read, Scenarios) else Scenarios(c=np.asarray(read))
    path = as_path(source)
    if holds_problem(path):
        return read_stored_scenarios(path, problem)
    with reading(path):
        if path.suffix.lower() == ".npy":
            return Scenarios(c=read_npy(path, problem.ny))
        if path.suffix.lower() != ".npz":
            return as_table_scenarios(read_sheet(path, catalogue), catalogue)
        scenarios = read_npz(path)
        # Binding checks the shapes. As with a table, the cost may yet come from elsewhere.
        bind(problem.replace(c=np.zeros(problem.ny)) if problem.c is None else problem, scenarios)
        return scenarios
