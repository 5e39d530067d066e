"""Lines and tuned numbers of each source folder: `size.py`, in the project's root.

A tuned number is one in a module's constants or a class's defaults, or an odd float written inline. These are signs
of how much a reader must hold in mind. Denser lines, or code moved to another folder, make nothing simpler.
"""

import ast
from pathlib import Path

FOLDERS = ("dsp/decomposition", "dsp", "drivers", "daemon", "clients")


def tuned_numbers(source: str) -> int:
    tree = ast.parse(source)
    fields = [field for node in tree.body if isinstance(node, ast.ClassDef) for field in node.body]
    values = [node.value for node in tree.body + fields if isinstance(node, ast.Assign | ast.AnnAssign) and node.value]
    named = {
        n
        for value in values
        for n in ast.walk(value)
        if isinstance(n, ast.Constant) and type(n.value) in (int, float) and n.value not in (0, 1)
    }
    inline = {
        n
        for n in ast.walk(tree)
        if isinstance(n, ast.Constant) and type(n.value) is float and n.value not in (0, 0.5, 1, 2, 1000)
    }
    return len(named | inline)


def size(folder: str) -> tuple[int, int]:
    sources = [path.read_text() for path in Path(folder).rglob("*.py")]
    return sum(len(source.splitlines()) for source in sources), sum(map(tuned_numbers, sources))


if __name__ == "__main__":
    for folder in FOLDERS:
        print("{}: {:,} lines, {:,} tuned numbers".format(folder, *size(folder)))
