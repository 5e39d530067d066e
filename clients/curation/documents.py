"""Small versioned JSON files that the examiner's own entries are kept in."""

import json
from pathlib import Path
from typing import Any

from ...daemon.storage.folder import replace_file
from ...dsp.text import printable_lines
from ...errors import UserError


def damaged(path: Path) -> UserError:
    return UserError(f"{path} is damaged. Mend it, or move it away to go on without it.")


def checked_texts(values: dict[str, Any], longest: dict[str, int], whose: str) -> dict[str, str]:
    """The fields named in `longest`, each text within its length. One that is missing is empty."""
    texts = {name: values.get(name) or "" for name in longest}
    for name, text in texts.items():
        if not isinstance(text, str) or len(text) > longest[name]:
            raise UserError(f"The {whose}'s {name} is text of at most {longest[name]} characters.")
    return {name: printable_lines(text) for name, text in texts.items()}


def load_document(path: Path, version: int) -> dict[str, Any]:
    """Empty if there is no such file."""
    if not path.exists():
        return {}
    try:
        stored = json.loads(path.read_bytes())
        if stored["version"] > version:
            raise UserError(f"{path} was written by a later myostream. Upgrade to read it.")
    except (ValueError, KeyError, TypeError, RecursionError):
        raise damaged(path) from None
    return stored


def save_document(path: Path, version: int, content: dict[str, Any]) -> None:
    try:
        replace_file(path, json.dumps({"version": version} | content, indent=1))
    except OSError as error:
        raise UserError(f"{path.name} cannot be saved in {path.parent}: {error.strerror}.") from None
