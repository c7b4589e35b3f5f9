"""Which encoding a text file is in."""

from __future__ import annotations

import codecs
import gzip
import re
from functools import partial
from pathlib import Path
from typing import IO, Any

from llhd.files.sources import TableError

LATIN_PAGES = ("cp1252", "cp1250", "cp1254", "cp850", "mac-roman")
OTHER_PAGES = ("cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5", "koi8-r", "cp866", "euc-jp")
MAX_LINE = 2**24
#: How much of a file the detector sees.
SAMPLE_BYTES = 2**20


def open_text(path: Path, mode: str, **options: Any) -> IO[Any]:
    """``open``, through gzip if the file is compressed."""
    with open(path, "rb") as file:
        opener: Any = gzip.open if file.read(2) == b"\x1f\x8b" else open
    return opener(path, mode, **options)


def code_pages(path: Path) -> list[str]:
    """The code pages in which the whole file decodes, the likeliest first."""
    import chardet

    with open_text(path, "rb") as file:
        cells = re.split(rb"[,;\t\r\n]", file.read(SAMPLE_BYTES))
    # Numbers and English headers would drown the few words that tell.
    words = b"\n".join(dict.fromkeys(cell for cell in cells if not cell.isascii()))
    pages = [page for page in (*LATIN_PAGES, *OTHER_PAGES) if _decodes(path, page)]
    belief = dict.fromkeys(pages, 0.0)
    if words and pages:
        for guess in chardet.detect_all(words, ignore_threshold=True, include_encodings=pages):
            for page in pages:
                if _reads_alike(words, page, guess["encoding"]):
                    belief[page] = max(belief[page], guess["confidence"])
    # A few accents tell the detector little, and the Western page is by far the commonest.
    if "cp1252" in belief and _looks_western(words.decode("cp1252", "replace")):
        belief["cp1252"] = 2.0
    return sorted(pages, key=lambda page: -belief[page])


def _reads_alike(raw: bytes, page: str, other: str | None) -> bool:
    return other is not None and raw.decode(page, "replace") == raw.decode(other, "replace")


def _looks_western(text: str) -> bool:
    """Whether all that is not ASCII is an accent within a word, or one of the signs of units."""
    for word in re.findall(
        r"[A-Za-z_\x80-\uffff]+", re.sub(r"[°µ€£±·“”]|[²³½×‰](?![^\W\d])", " ", text)
    ):
        foreign = [letter for letter in word if not letter.isascii()]
        if not all(letter.isalpha() or letter in "’–—„«»\xa0" for letter in foreign):
            return False
        if len(foreign) > max(1, 2 * len(word) / 3):
            return False
    return True


def unicode_form(path: Path) -> str | None:
    with open_text(path, "rb") as file:
        head = file.read(4096)
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if _decodes(path, "utf-8"):
        return "utf-8-sig"
    # Text in a code page is almost never valid UTF-8, so a mixture is a damaged file.
    good = bad = first = 0
    with open_text(path, "rt", encoding="utf-8", errors="replace") as file:
        for number, line in enumerate(iter(partial(file.readline, MAX_LINE), ""), 1):
            if not line.isascii():
                broken = line.count("\ufffd")
                good, bad = good + (not broken), bad + bool(broken)
                first = first or number * bool(broken)
    if head.startswith(codecs.BOM_UTF8) or good >= bad:
        raise TableError(
            f"{path}, row {first}: not UTF-8 like the rest; retype it or give --encoding"
        )
    return None


def _decodes(path: Path, encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        with open_text(path, "rb") as file:
            while block := file.read(2**22):
                decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True
