"""Tensors from arrays, frames and dicts, with their names, index and missing values honoured.

pandas, polars and Arrow are recognised by their methods, and never imported.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from llhd._common.checks import InputError, raise_if_out_of_memory

Columns = dict[Any, Any]


class Frame(Protocol):
    """A table of pandas, polars or Arrow."""

    @property
    def columns(self) -> Any: ...


#: Rows or named columns of numbers, in any of the containers that this module reads.
Table = Tensor | ArrayLike | Sequence[Any] | Mapping[Any, Any] | Frame


def default_names(d: int) -> tuple[str, ...]:
    """The names of inputs that the user has not named."""
    return tuple(f"x{k + 1}" for k in range(d))


def default_output_names(count: int) -> list[str]:
    return ["y"] if count == 1 else [f"y{k + 1}" for k in range(count)]


def on_host(values: Any) -> Any:
    """A tensor or another device's array as a NumPy array, and anything else as it is."""
    values = from_dlpack(values)
    return values.numpy(force=True) if isinstance(values, Tensor) else values


def from_dlpack(values: Any) -> Any:
    """An array of CuPy, JAX or the like as a tensor on its own device, and anything else as it is.

    NumPy, pandas and Arrow keep their own way in, which honours missing values.
    """
    is_foreign = hasattr(values, "__dlpack__") and not hasattr(values, "to_numpy")
    if not is_foreign or isinstance(values, Tensor | np.ndarray):
        return values
    return torch.from_dlpack(values)


def index_of(values: Any) -> Any:
    """The row labels of a pandas object, or None."""
    return values.index if hasattr(values, "iloc") else None


def named_columns(values: Any, what: str) -> Columns | None:
    """The columns of a frame, dict, structured array or list of dicts. None if it has no names."""
    if isinstance(values, Tensor):
        return None
    if isinstance(values, Mapping):
        return {name: from_dlpack(column) for name, column in values.items()}
    if isinstance(values, (list, tuple)) and values:
        if not (isinstance(values[0], Mapping) or hasattr(values[0], "_asdict")):
            return None
        rows = [row._asdict() if hasattr(row, "_asdict") else row for row in values]
        if not all(isinstance(row, Mapping) and row.keys() == rows[0].keys() for row in rows):
            raise ValueError(f"the rows of {what} have different names; give each the same")
        return {name: [row[name] for row in rows] for name in rows[0]}
    labels = getattr(getattr(values, "dtype", None), "names", None)
    if labels is None and hasattr(values, "columns"):
        labels = getattr(values, "column_names", values.columns)
    if labels is None or list(labels) == list(range(len(labels))):  # as pandas numbers them
        return None
    if len(set(labels)) < len(labels):
        raise ValueError(f"{what} has two columns of one name; rename or drop one")
    return {label: values[label] for label in labels}


def named_entries(values: Any, names: Sequence[str]) -> Columns | None:
    """The entries of one record, if it is a Series or named tuple that uses any of ``names``."""
    if hasattr(values, "_asdict"):
        entries = values._asdict()
    elif index_of(values) is not None and values.ndim == 1:
        entries = dict(values.items()) if isinstance(next(iter(values.index), 0), str) else {}
    else:
        return None
    return entries if {*map(_loose, entries)} & {*map(_loose, names)} else None


def select(columns: Columns, names: Sequence[str], what: str) -> list[Any]:
    """The columns with these names. If none matches exactly, case and outer spaces are ignored."""
    labels = []
    for name in names:
        alike = [name] if name in columns else [k for k in columns if _loose(k) == _loose(name)]
        labels.append(alike[0] if len(alike) == 1 else None)
    missing = [name for name, label in zip(names, labels, strict=True) if label is None]
    if not missing and len(set(labels)) == len(labels):
        return [columns[label] for label in labels]
    if tuple(names) == default_names(len(columns)):
        # The inputs have no names of their own, so foreign names say nothing about the order.
        if set(columns) == set(range(len(names))):  # as pandas numbers them, in another order
            return [columns[k] for k in range(len(names))]
        from_zero = list(columns) == [f"x{k}" for k in range(len(names))]
        if from_zero or len(missing) == len(names):
            return list(columns.values())
    raise ValueError(
        f"{what} has the columns {', '.join(map(str, columns)) or '(none)'} and needs "
        f"{', '.join(names)}; rename them, or pass a plain array in that order"
    )


def numbered_labels(values: Any) -> tuple[str, ...]:
    """The columns' labels as text if any is not a string, and else an empty tuple."""
    labels = list(named_columns(values, "x") or ())
    return () if all(isinstance(label, str) for label in labels) else tuple(map(str, labels))


def relabelled(values: Any, labels: Sequence[str], names: Sequence[str], what: str) -> Any:
    """Rename the columns, or one row's entries, from these ``labels`` to the ``names``."""
    if index_of(values) is not None:
        found = {str(label): column for label, column in values.items()}
    else:
        found = {str(k): column for k, column in (named_columns(values, what) or {}).items()}
    is_column = index_of(values) is not None and values.ndim == 1 and len(names) == 1
    if set(labels) <= found.keys() and not is_column:
        return {name: found[label] for name, label in zip(names, labels, strict=True)}
    if numbered_labels(values):
        raise ValueError(
            f"{what} has the columns {', '.join(found)} and needs {', '.join(labels)}; rename "
            "them, or pass a plain array in that order"
        )
    return values


def by_name(values: Any, names: Sequence[str], what: str) -> list[Any] | None:
    """One column per name if ``values`` has names, and None if it is a plain array."""
    columns = named_entries(values, names) or named_columns(values, what)
    return None if columns is None else select(columns, names, what)


def require_dense(values: Any, name: str) -> None:
    if hasattr(values, "toarray"):
        raise InputError(f"{name} is sparse, which is not supported; give its toarray()")


def as_tensor(values: Any, name: str, device: torch.device | None = None) -> Tensor:
    """A float64 tensor, with NaN for every missing value. Without ``device`` a tensor stays put."""
    require_dense(values, name)
    values = from_dlpack(values)
    columns = named_columns(values, name)
    if columns is not None:
        return stack_columns(list(columns.values()), name, device)
    if isinstance(values, torch.masked.MaskedTensor):
        values = values.get_data().double().where(values.get_mask(), torch.nan)
    if not isinstance(values, Tensor):
        try:
            values = torch.from_numpy(_as_array(values))
        except (TypeError, ValueError, RuntimeError) as error:
            raise_if_out_of_memory(error)
            raise TypeError(f"{name} must be a rectangular array of numbers ({error})") from None
    if values.is_complex():
        raise InputError(
            f"{name} must be real (Complex data not supported); split it in two columns"
        )
    return values.to(device=device or values.device, dtype=torch.float64)


def stack_columns(columns: Sequence[Any], name: str, device: torch.device | None) -> Tensor:
    """``(n, k)`` from k columns. A single number stands for a column of that number."""
    for column in columns[1:]:
        require_same_rows(columns[0], column, f"the columns of {name}")
    parts = [as_tensor(column, name, device) for column in columns]
    shapes = {tuple(part.shape) for part in parts} - {()}
    if not parts or len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        raise ValueError(f"the columns of {name} must be vectors of one length, not {shapes}")
    return torch.stack(torch.broadcast_tensors(*map(torch.atleast_1d, parts)), 1)


def as_points(
    values: Any, names: Sequence[str], what: str, device: torch.device | None = None
) -> Tensor:
    """Finite points ``(n, d)``, by name where they have names.

    A flat vector is one point, or n points if d is 1.
    """
    if torch.jit.is_tracing() and isinstance(values, Tensor):
        points = values if values.ndim == 2 else values.reshape(-1, len(names))
        return points.to(device, torch.float64)
    columns, d = by_name(values, names, what), len(names)
    if columns is None:
        points = as_tensor(values, what, device)
    else:
        points = stack_columns(columns, what, device)
    points = as_rows(points, d, what)
    if not is_symbolic(points) and not torch.isfinite(points.detach().sum()):
        bad = (~torch.isfinite(points)).any(1).nonzero()
        if len(bad):
            raise ValueError(
                f"{what} holds NaN, a missing value or infinity in row {int(bad[0])}; "
                "remove the row"
            )
    return points


def as_rows(points: Tensor, d: int, what: str) -> Tensor:
    """Check the shape ``(n, d)`` alone, which a compiler and ``vmap`` allow."""
    if torch.jit.is_tracing():  # a trace records no branch, but this step checks the width itself
        return points.unflatten(1, (d,)) if points.ndim == 2 else points.reshape(-1, d)
    if points.ndim == 1 and (d == 1 or len(points) in (0, d)):
        points = points.reshape(-1, d)
    if points.ndim != 2 or points.shape[1] != d:
        raise ValueError(f"{what} must have shape (n, {d}), not {tuple(points.shape)}")
    return points


def with_flat_batch(x: Any) -> tuple[Any, Sequence[int] | None]:
    """An array ``(…, d)`` as rows, with its leading sizes if it has several."""
    if getattr(x, "ndim", 0) <= 2:
        return x, None
    return x.reshape(math.prod(x.shape[:-1]), x.shape[-1]), x.shape[:-1]


def is_traced() -> bool:
    """Whether torch records operations for a program: in a trace, an export or a compilation."""
    return torch.jit.is_tracing() or torch.compiler.is_compiling()


def is_captured(tensor: Tensor) -> bool:
    """Whether work on it goes into a CUDA graph, in which the host must not wait for a value."""
    return tensor.is_cuda and torch.cuda.is_available() and torch.cuda.is_current_stream_capturing()


def in_forward_mode(tensor: Tensor) -> bool:
    """Whether tangents may travel with it, as under ``jvp``, ``jacfwd`` and ``hessian``."""
    functorch = torch._C._functorch
    if transforms := functorch.get_interpreter_stack():
        return any(level.key() == functorch.TransformType.Jvp for level in transforms)
    return torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None


def is_symbolic(tensor: Tensor) -> bool:
    """Whether torch is tracing or vectorising, so that no branch may depend on the values."""
    if is_traced():
        return True
    functorch = torch._C._functorch
    while functorch.is_functorch_wrapped_tensor(tensor):
        if functorch.is_batchedtensor(tensor):
            return True
        tensor = functorch.get_unwrapped(tensor)
    return False


def carries_derivatives(tensor: Tensor) -> bool:
    """Whether autograd follows the tensor, in reverse or in forward mode."""
    return tensor.requires_grad or is_transformed(tensor)


def is_transformed(tensor: Tensor) -> bool:
    """Whether it is dual, or belongs to a transform of ``torch.func``."""
    if torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        return True
    return torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None


def require_same_rows(first: Any, second: Any, what: str) -> None:
    """Refuse to pair rows by position where their pandas labels say otherwise."""
    a, b = _row_labels(first), _row_labels(second)
    if a is None or b is None or len(a) != len(b) or a.equals(b):
        return
    renumbered = any(np.array_equal(index, np.arange(len(index))) for index in (a, b))
    if not (renumbered and a.is_monotonic_increasing and b.is_monotonic_increasing):
        raise ValueError(
            f"{what} have different indexes; align them, as second.loc[first.index] does, "
            "or pass .to_numpy() to pair the rows by position"
        )


def _row_labels(values: Any) -> Any:
    first = next(iter(values.values()), None) if isinstance(values, Mapping) else values
    return index_of(first)


def _as_array(values: Any) -> np.ndarray:
    if isinstance(values, (list, tuple)) and values and np.ma.isMaskedArray(values[0]):
        values = np.ma.stack(values)
    array = np.asarray(values)
    if array.dtype.kind in "mM":
        raise TypeError("dates and durations have no unit of their own; convert them to seconds")
    if array.dtype.kind == "c":
        return array
    if array.dtype.kind == "O" and "pandas" in sys.modules:
        array = np.where(sys.modules["pandas"].isna(array), np.nan, array)
    if np.ma.isMaskedArray(values):
        array = np.where(np.ma.getmaskarray(values), np.nan, array)
    # A copy where torch cannot share the memory: read-only or reversed arrays.
    return np.require(array, np.float64, ["C", "W"])


def _loose(label: Any) -> str:
    return str(label).strip().casefold()
