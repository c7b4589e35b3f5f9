"""Comments, as NumPy, Dakota, MATLAB and Fortran write them."""

from __future__ import annotations

import re

from llhd._common import cells

MARK = re.compile(r"[\s\ufeff]*(#+|%+|!|//)\s*")
_RULE = re.compile(r"[-=_+:|~`\s\x1a\ufeff]*")


def is_marked(cell: str) -> bool:
    """Whether it starts as a comment does. #N/A does not."""
    return bool(MARK.match(cell)) and not cells.is_failure(cell)


def unmarked(cell: str) -> str:
    mark = MARK.match(cell)
    return cell[mark.end() :] if mark else cell


def is_empty(row: list[str]) -> bool:
    """Whether it is blank, or a rule of dashes."""
    return bool(_RULE.fullmatch("".join(row)))


def is_data(row: list[str]) -> bool:
    return bool(row) and not is_marked(row[0]) and any(map(cells.is_number, row))
