"""Which encoding a text file is in."""

from __future__ import annotations

import gzip
import json
from pathlib import Path
from typing import IO, Any

import chardetng_py

MAX_LINE = 2**24
#: The detector sees one block of a file: the first that is not plain ASCII.
BLOCK_BYTES = 2**20


def open_text(path: Path, mode: str, **options: Any) -> IO[Any]:
    """``open``, through gzip if the file is compressed."""
    with open(path, "rb") as file:
        opener: Any = gzip.open if file.read(2) == b"\x1f\x8b" else open
    return opener(path, mode, **options)


def encoding_of(path: Path) -> str:
    """The standard library tells UTF-16 and UTF-32, and Firefox's detector the rest."""
    with open_text(path, "rb") as file:
        if (marked := json.detect_encoding(file.peek(4)[:4])) != "utf-8":  # type: ignore[attr-defined]
            return marked
        blocks = iter(lambda: file.read(BLOCK_BYTES) + file.readline(MAX_LINE), b"")
        sample = next((block for block in blocks if not block.isascii()), b"")
    # Without a Western domain as its prior, the detector takes "µm" for Chinese.
    return chardetng_py.detect(sample, allow_utf8=True, tld=b"fr").lower()
