"""One array in NumPy's format. Nothing is unpickled."""

from __future__ import annotations

import math
from typing import IO

import numpy as np


def read_npy(file: IO[bytes], size: int) -> np.ndarray:
    """From a file of ``size`` bytes.

    A damaged shape is a ValueError before it can ask for memory, so a MemoryError is a true one.
    """
    major, _ = np.lib.format.read_magic(file)
    if major == 1:
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError("it is shorter than its shape says")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)
