"""Naming the cause when a user's function fails."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator

from torch import Tensor

from llhd._device.user_functions import DeviceError, is_misplaced

REMEDY = (
    "write it with torch functions, without NumPy, SciPy, math or detach(). A table that is not "
    "differentiated may stay, as torch.as_tensor(table(x.numpy())); "
    "give tabulated initial or boundary values as a Condition"
)
POINTWISE = (
    "must treat each point by itself: no sums, means, integrals, sorting or random draws. For a "
    "mean over the domain use Mean; for a running integral add a field whose derivative is the "
    "integrand"
)
#: How torch's errors read when a tensor is taken for an array or a number.
_LEFT_TORCH = re.compile(r"numpy|ndarray|one element tensor|converted to Scalar", re.IGNORECASE)
#: Other mistakes, by how Python and torch report them.
_MISTAKES = {
    "Boolean value of Tensor": "branches on a tensor of many points; in place of if, max or min, "
    "write torch.where(x > 0, a, b), torch.maximum or clamp",
    "'Field' object is not callable": "calls u, but must treat each point by itself; write "
    "u.value. A delay or a value elsewhere cannot be expressed",
    r"\bField\b(?!' object has no attribute)": "takes u for a tensor; write u.value",
    "does not require grad|not have been used in the graph": "differentiates by autograd; write "
    "u.d('x'), or u.diff(expression, 'x')",
}


class OpaqueError(TypeError, ValueError):
    """A function whose derivatives autograd cannot give."""


@contextlib.contextmanager
def explained(name: str) -> Iterator[None]:
    """Replace torch's errors by ones with a remedy. Its advice to detach would hide a fault."""
    try:
        yield
    except (OpaqueError, DeviceError):
        raise
    except (RuntimeError, TypeError, ValueError) as error:
        if is_misplaced(error):  # The caller tries another device.
            raise
        for pattern, cause in _MISTAKES.items():
            if type(error) in (RuntimeError, TypeError) and re.search(pattern, str(error)):
                raise type(error)(f"{name} {cause}") from error
        if not _LEFT_TORCH.search(str(error)):
            raise
        raise OpaqueError(f"{name} takes a tensor out of torch; {REMEDY}") from error


def require_real(values: Tensor, name: str) -> None:
    if values.is_complex():
        raise TypeError(
            f"{name} is complex; use two real fields, as in fields=('re', 'im'), "
            "and return the real and imaginary parts as a tuple"
        )
