"""The fields of a MATPOWER case that MATLAB, Octave, PYPOWER or pandapower saved as a binary MAT-file."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from proxmesh.errors import InputError
from proxmesh.files.reading import read_bytes, starts_with
from proxmesh.files.wording import listing, quoted

_SAVE_AS_V7 = "save it again with save('case.mat', 'mpc', '-v7')"


def is_mat_file(path: Path) -> bool:
    return path.suffix.lower() == ".mat" or starts_with(path, b"MATLAB ")


def read_mat_file(path: Path, limit: int) -> dict[str, Any]:
    """The fields of the file's one case, which is a struct of any name, or else the file's variables themselves."""
    from scipy.io import loadmat

    data = read_bytes(path, limit)
    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path} is a MAT-file of version 7.3, which cannot be read; {_SAVE_AS_V7}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About MATLAB's objects, which a solved case holds beside its data.
            variables = loadmat(io.BytesIO(data))
    except Exception as error:  # SciPy passes on whatever its parsers raise.
        cause = quoted(f"{type(error).__name__}: {error}", 100)
        raise InputError(f"{path} is damaged or no binary MAT-file ({cause}); {_SAVE_AS_V7}") from None
    variables = {name: _plain(value) for name, value in variables.items() if not name.startswith("__")}
    cases = [name for name, value in variables.items() if isinstance(value, dict) and "bus" in value]
    if "mpc" in cases or len(cases) == 1:
        return variables["mpc" if "mpc" in cases else cases[0]]
    if cases:
        raise InputError(f"{path} holds the cases {listing(cases)}; call the one to solve mpc, and {_SAVE_AS_V7}")
    if "bus" not in variables:
        held = listing(list(variables)) or "nothing"
        raise InputError(f"{path} is not a MATPOWER case: it holds {held}, and no struct with a field bus")
    return variables


def _plain(value: Any) -> Any:
    """A dict for a struct, a string for text, and a number or a matrix of floats for numbers of any type."""
    if not isinstance(value, np.ndarray):
        return value if min(getattr(value, "shape", [1])) else np.zeros((0, 0))
    if value.size == 1 and value.dtype.names:
        return {name: _plain(value[name].item()) for name in value.dtype.names}
    if value.dtype.kind in "fiub":
        value = value.astype(float, order="C")
    return value.item() if value.size == 1 and value.dtype.kind in "fU" else value
