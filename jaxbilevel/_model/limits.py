"""Size limits. Past one, the library refuses before it allocates."""

from jaxbilevel._model.errors import SizeLimitError

MAX_VARIABLES = 5_000
"""Leader and follower variables together: a basis inverse is a dense square matrix."""

MAX_DENSE_ENTRIES = 25_000_000
"""Rows times variables of a problem, which is stored dense (200 MB)."""

MAX_COST_ENTRIES = 250_000_000
"""Scenarios times follower variables in one cost sample (2 GB)."""

MAX_FILE_BYTES = 200_000_000
"""A text file or workbook, after unpacking."""

MAX_FIBER_PIECES = 100_000
"""Follower bases in a fiber map, unless `max_pieces` says otherwise."""

MAX_TABLE_PIECES = 200_000
"""Pieces in θ's table, unless `max_pieces` says otherwise. With more, θ solves LPs."""

MAX_FACES = 100_000
"""Faces of D up to dimension nx, unless `max_faces` says otherwise."""

MAX_CHAMBERS = 30_000
"""Full-dimensional chambers, unless `max_chambers` says otherwise."""

MAX_CHAMBER_PIECES = 30_000
"""Follower bases behind a chamber complex, unless `max_pieces` says otherwise."""

MAX_CHAMBER_DIMENSION = 12
"""The dimension of a chamber whose vertices are listed: a cube has 2ⁿ of them."""

MAX_PLOTTED_PIECES = 1_000_000
"""Pieces behind the breakpoints in a picture of θ."""

MAX_PLOTTED_CHAMBERS = 50_000
"""Chambers in a picture."""

MAX_NESTING = 32
"""Levels of brackets in a JSON file. A problem needs four."""


def check_problem_size(n_variables: int, n_rows: int) -> None:
    """Refuse a problem that the dense kernels cannot hold."""
    if n_variables > MAX_VARIABLES or n_variables * n_rows > MAX_DENSE_ENTRIES:
        raise SizeLimitError(
            f"The problem has {n_variables:,} variables and {n_rows:,} rows, but the dense kernels "
            f"take at most {MAX_VARIABLES:,} variables and {MAX_DENSE_ENTRIES:,} entries (rows × "
            "variables). Aggregate the model, or use a sparse bilevel solver such as MibS."
        )


def check_sample_size(n_scenarios: int, ny: int) -> None:
    """Refuse a cost sample that would not fit in memory."""
    if n_scenarios * ny > MAX_COST_ENTRIES:
        raise SizeLimitError(
            f"{n_scenarios:,} scenarios of {ny:,} costs pass the limit of {MAX_COST_ENTRIES:,} "
            f"entries. Use at most {MAX_COST_ENTRIES // ny:,} scenarios."
        )


def check_file_size(n_bytes: int) -> None:
    """Refuse a file that is too large to parse in memory."""
    if n_bytes > MAX_FILE_BYTES:
        raise SizeLimitError(
            f"The file holds more than {MAX_FILE_BYTES:,} bytes once unpacked, which is the limit. "
            "Save a large table as .npy, and build a large problem in Python."
        )
