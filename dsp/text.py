"""People's words, made safe to store and to show."""

import re

_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")
_NO_CHARACTERS = re.compile(r"[\ud800-\udfff\ufffe\uffff]")  # UTF-8 or XML cannot hold these


def printable(text: str) -> str:
    """One line, in which a terminal or a spreadsheet finds nothing to obey."""
    return _NO_CHARACTERS.sub("\ufffd", _CONTROLS.sub(" ", text))


def printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.splitlines()))
