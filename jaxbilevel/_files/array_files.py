"""NumPy's `.npy` and `.npz` files. Their sizes are checked first, and nothing is unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from jaxtyping import Float

from jaxbilevel._files.text import quoted, suggestion
from jaxbilevel._model.arrays import as_floats
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.limits import check_array_size
from jaxbilevel._model.scenarios import RANKS, Scenarios

_KEYS = (*RANKS, "weights")


def read_npy(path: Path, n: int) -> Float[np.ndarray, "rows n"]:
    """An array with one column per variable."""
    try:
        array: np.ndarray = np.lib.format.open_memmap(path, "r")  # allocates nothing
    except OSError:
        raise
    except Exception as error:  # a damaged header fails in many ways
        raise InputError(
            f"This is not a .npy file of plain numbers ({error}). Save a float array with np.save."
        ) from None
    check_array_size(array.size)
    if n and array.ndim < 2 and (array.size == n or n == 1):
        array = array.reshape(-1, n)
    if array.ndim != 2 or array.shape[1] != n or array.size == 0:
        raise InputError(
            f"The array has shape {array.shape}, but it needs (N, {n}): one column per variable."
        )
    return as_floats("The array", array)


def read_npz(path: Path) -> Scenarios:
    """The arrays of `Scenarios`, each under its keyword."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                arrays = _arrays(archive)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # a damaged archive fails in many ways
            raise InputError(
                f"This is not a .npz file of plain numbers ({error}). Save float arrays with "
                "np.savez."
            ) from None
    return Scenarios(**arrays)


def _arrays(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    members = {name.removesuffix(".npy"): name for name in archive.namelist()}
    if not members.keys() - {"weights"}:
        raise InputError("It holds no random data. Save some, as in np.savez(path, c=costs).")
    n_entries = 0
    for key, name in members.items():
        if key not in _KEYS:
            raise InputError(
                f"The array {quoted(key)} is not supported.{suggestion(key, _KEYS)} Name each as "
                f"in np.savez(path, c=costs), with one of {', '.join(_KEYS)}."
            )
        with archive.open(name) as member:
            n_entries += _declared_size(key, member)
    check_array_size(n_entries)
    arrays = {}
    for key, name in members.items():
        with archive.open(name) as member:
            arrays[key] = np.lib.format.read_array(member, allow_pickle=False)
    return arrays


def _declared_size(key: str, member: IO[bytes]) -> int:
    if np.lib.format.read_magic(member) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(member)
    if dtype.kind not in "fiub":
        raise InputError(
            f"The array {key} holds {dtype}, not plain numbers. Save floats, with inf for no limit."
        )
    return abs(math.prod(shape))
