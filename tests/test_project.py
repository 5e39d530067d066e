import re
import shutil
import subprocess
import sys
import tomllib

import pytest

import myostream
from support import ROOT, Running

LAYERS = {"dsp": set(), "drivers": {"dsp"}, "daemon": {"dsp", "drivers"}, "clients": {"dsp", "drivers", "daemon"}}


def test_the_package_list_matches_the_tree():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {path.parent.relative_to(ROOT) for layer in LAYERS for path in (ROOT / layer).rglob("*.py")}
    assert set(listed) == {"myostream", *(".".join(("myostream", *folder.parts)) for folder in folders)}


def test_imports_point_one_way():
    for layer, allowed in LAYERS.items():
        for path in (ROOT / layer).rglob("*.py"):
            dots = len(path.relative_to(ROOT).parts)
            assert set(re.findall(rf"from \.{{{dots}}}(\w+)", path.read_text())) <= allowed, path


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
    assert (site / "myostream/clients/report/report.css").is_file()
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
