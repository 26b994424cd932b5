"""Size limits. Past one, the library refuses before it allocates."""

from jaxbilevel._model.errors import SizeLimitError

MAX_VARIABLES = 100_000
"""Leader and follower variables together. One LP of that size takes HiGHS seconds to minutes."""

MAX_NONZEROS = 25_000_000
"""The stored entries of a problem's matrices (300 MB). A dense matrix stores all of its own."""

MAX_DENSE_VARIABLES = 5_000
"""Variables wherever a basis inverse is a dense square matrix."""

MAX_KERNEL_VARIABLES = 600
"""Variables in one block of a sparse follower. With more, HiGHS solves it in a host callback."""

MAX_KERNEL_ENTRIES = 10_000_000
"""Entries of a sparse follower's blocks once they are dense. With more, HiGHS solves it too."""

MAX_DENSE_ENTRIES = 25_000_000
"""Rows times variables wherever a matrix is made dense (200 MB)."""

MAX_LEADER_ENTRIES = 100_000_000
"""In a solve: rows and variables × leader variables × scenarios with rows of their own."""

MAX_COST_ENTRIES = 250_000_000
"""Scenarios times follower variables in one cost sample (2 GB)."""

MAX_FILE_BYTES = 200_000_000
"""A text file or workbook, after unpacking."""

MAX_SMPS_SCENARIOS = 1_000_000
"""Scenarios of an SMPS file, whose independent blocks and entries multiply."""

MAX_SMPS_VALUES = 25_000_000
"""Scenarios times random numbers in an SMPS file (200 MB)."""

MAX_TIED_VERTICES = 2_000
"""Where `R` multiplies prices and y that are both open to choice, the vertices of one of them."""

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


def check_sparse_size(n_variables: int, n_nonzeros: int) -> None:
    """Refuse a problem that is too large even in sparse form."""
    if n_variables > MAX_VARIABLES or n_nonzeros > MAX_NONZEROS:
        raise SizeLimitError(
            f"The problem has {n_variables:,} variables and {n_nonzeros:,} stored entries, but the "
            f"limits are {MAX_VARIABLES:,} variables and {MAX_NONZEROS:,} entries. Pass sparse "
            "matrices, aggregate the model, or use a solver for one scenario such as MibS."
        )


def check_problem_size(n_variables: int, n_rows: int) -> None:
    """Refuse a problem that has to be dense, and is too large for that."""
    if n_variables > MAX_DENSE_VARIABLES or n_variables * n_rows > MAX_DENSE_ENTRIES:
        raise SizeLimitError(
            f"The problem has {n_variables:,} variables and {n_rows:,} rows, but this step is "
            f"dense and takes at most {MAX_DENSE_VARIABLES:,} variables and {MAX_DENSE_ENTRIES:,} "
            "entries (rows × variables). Aggregate the model, or build it from sparse matrices and "
            "use solve, objective or outcomes."
        )


def check_sample_size(n_scenarios: int, ny: int) -> None:
    """Refuse a cost sample that would not fit in memory."""
    if n_scenarios * ny > MAX_COST_ENTRIES:
        raise SizeLimitError(
            f"{n_scenarios:,} scenarios of {ny:,} costs pass the limit of {MAX_COST_ENTRIES:,} "
            f"entries. Use at most {MAX_COST_ENTRIES // ny:,} scenarios."
        )


def check_array_size(n_entries: int) -> None:
    """Refuse a file whose arrays would not fit in memory."""
    if n_entries > MAX_COST_ENTRIES:
        raise SizeLimitError(
            f"The file holds {n_entries:,} numbers once unpacked, but the limit is "
            f"{MAX_COST_ENTRIES:,}. Use fewer scenarios."
        )


def check_file_size(n_bytes: int) -> None:
    """Refuse a file that is too large to parse in memory."""
    if n_bytes > MAX_FILE_BYTES:
        raise SizeLimitError(
            f"The file holds more than {MAX_FILE_BYTES:,} bytes once unpacked, which is the limit. "
            "Save a large table as .npy, and build a large problem in Python."
        )
