"""The encoding of a text file."""

from pathlib import Path

import charset_normalizer

# Those in which acquisition programs and spreadsheets save. One µ among numbers would fit nearly any other too.
_USUAL = [
    "utf_8",
    "utf_16",
    "utf_16_le",
    "utf_16_be",
    "utf_32",
    "cp1252",
    "cp1251",
    "cp932",
    "cp949",
    "cp950",
    "gb18030",
]


def encoding_of(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(1 << 16)
        while head[-1:] > b"\x7f" and len(head) < 1 << 17 and (more := file.read(4)):  # to the end of a character
            head += more
    guess = charset_normalizer.from_bytes(head, cp_isolation=_USUAL).best()
    return guess.encoding if guess else "utf_8"
