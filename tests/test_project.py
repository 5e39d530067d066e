import ast
import graphlib
import re
import shutil
import subprocess
import sys
import tomllib
from collections import defaultdict

import pytest

import myostream
from support import ROOT, Running

LAYERS = {"dsp": set(), "drivers": {"dsp"}, "daemon": {"dsp", "drivers"}, "clients": {"dsp", "drivers", "daemon"}}


def test_the_package_list_matches_the_tree():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {path.parent.relative_to(ROOT) for layer in LAYERS for path in (ROOT / layer).rglob("*.py")}
    assert set(listed) == {"myostream", *(".".join(("myostream", *folder.parts)) for folder in folders)}


def imports():
    """Each module's path below the package, with the path of each module that it imports."""
    for path in (path for layer in LAYERS for path in (ROOT / layer).rglob("*.py")):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                home = parts[: -node.level] + tuple(node.module.split(".") if node.module else ())
                for name in node.names:
                    if ROOT.joinpath(*home, f"{name.name}.py").exists() or ROOT.joinpath(*home, name.name).is_dir():
                        yield parts, (*home, name.name)
                    else:
                        yield parts, (*home, "__init__") if ROOT.joinpath(*home).is_dir() else home


def test_imports_point_one_way():
    for (layer, *_), (other, *_) in imports():
        assert other in {layer, *LAYERS[layer], "errors", "__init__"}, (layer, other)


def test_no_folders_or_modules_import_each_other():
    needs = defaultdict(set)
    for source, target in imports():
        shared = next(k for k, (mine, theirs) in enumerate(zip(source, target, strict=False)) if mine != theirs)
        needs[source[: shared + 1]].add(target[: shared + 1])
    assert ("dsp", "metrics") in needs["dsp", "jitter"]
    graphlib.TopologicalSorter(needs).prepare()


def test_every_public_name_exists():
    assert all(getattr(myostream, name) for name in myostream.__all__)


def test_a_wheel_holds_the_page_and_runs_outside_the_checkout(tmp_path):
    junk = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build")
    source, site = shutil.copytree(ROOT, tmp_path / "source", ignore=junk), tmp_path / "site"
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-build-isolation", "--target", site, source],
        check=True,
    )
    assert (site / "myostream/clients/web/static/main.js").is_file()
    assert (site / "myostream/clients/report/templates/report.typ").is_file()
    assert not (site / "myostream/tests").exists()
    program = "import myostream.clients.cli.analyze as command; print(command.__file__)"
    assert subprocess.check_output([sys.executable, "-c", program], cwd=site, text=True).startswith(str(site))


@pytest.mark.parametrize(
    ("name", "limit", "expected"),
    [("live_raster", 7, r"[1-9]\d+ discharges on show"), ("closed_loop", 3, r"(unit \d+ at .*\n){3}")],
)
def test_examples_run_against_a_daemon(name, limit, expected, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    path = ROOT / "examples" / f"{name}.py"
    assert len(path.read_text().splitlines()) < 40
    with Running("sim:surface", tmp_path / "out", "--speed", 5) as daemon:
        daemon.reach(10)
        assert re.match(
            expected, subprocess.check_output([sys.executable, path, daemon.pub, str(limit)], text=True, timeout=90)
        )
