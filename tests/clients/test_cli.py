import shutil
import socket
import subprocess
import sys

import numpy as np
import pytest
import soundfile

from myostream import open_capture
from myostream.clients.cli import COMMANDS, main
from support import COMMAND, cli, succeed


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit) as ended:
        main([command, "--help"])
    assert ended.value.code == 0 and f"usage: myostream {command}" in capsys.readouterr().out


def test_the_commands_that_only_talk_to_a_daemon_do_not_load_the_compiler():
    program = "import sys; from myostream.clients.cli import ctl, watch; print('numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "False"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("run none.hea --out out", "does not exist"),
        ("run sim:needle --out out --speed fast", "--speed must be"),
        ("run sim:needle --out out --colour", "--colour"),
        ("run sim:needle --out out --pub {port}", "in use"),
        ("run sim:needle --out out --pub 0 --control 0 --web {port}", "in use"),
        ("run sim:needle --out analysis", "already holds"),
        ("run sim:needle --out out --channels 2", "--channels"),
        ("run serial:none --out out --pub 0 --control 0", "Cannot open none"),
        ("analyze {record} --out analysis", "already holds"),
        ("analyze {record} --out out --rate 500", "too low"),
        ("report out", "holds no results"),
        ("export analysis --out analysis/units.csv --format edf", "exists already"),
        ("compare analysis none.eaf", "No such file"),
    ],
)
def test_mistakes_get_one_line_and_leave_nothing(words, cause, analysis, needle_record):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = cli(*words.format(port=taken.getsockname()[1], record=needle_record).split(), cwd=analysis.parent)
    assert result.returncode in (1, 2) and cause in result.stderr and len(result.stderr.splitlines()) == 1
    assert not (analysis.parent / "out").exists() and open_capture(analysis).trains


def test_the_demo_prints_its_address(tmp_path, default_ports):
    assert "http://127.0.0.1:" in succeed("demo", "--duration", 1, "--web", 0, "--no-browser", cwd=tmp_path)


def test_calibration_before_and_after_a_capture(tmp_path):
    sine = np.sin(2 * np.pi * 100.3 * np.arange(16_000) / 3200)[:, None]
    for name, sizes in (("before", [341, 325]), ("after", [334, 325]), ("clipped", [60_000, 1])):
        soundfile.write(tmp_path / f"{name}.wav", np.clip(sine * sizes, -32767, 32767).round().astype(np.int16), 3200)
    gain = succeed("calibrate", tmp_path / "before.wav").split()[-1]
    assert [float(value) for value in gain.split(",")] == pytest.approx([682, 650], rel=0.002)
    succeed("analyze", tmp_path / "before.wav", "--gain", gain, "--out", tmp_path / "out")
    assert np.ptp(open_capture(tmp_path / "out").signal(), axis=0) == pytest.approx([1000, 1000], rel=0.002)
    succeed("calibrate", tmp_path / "after.wav", "--capture", tmp_path / "out")
    assert open_capture(tmp_path / "out").meta["calibrations"][0]["change_pct"] == pytest.approx([-2.05, 0], abs=0.1)
    assert "clipping" in cli("calibrate", tmp_path / "clipped.wav").stderr


@pytest.fixture
def cluster():
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
    ) as made:
        yield made.scheduler_address


@pytest.mark.parametrize("where", ["here", "dask"])
@pytest.mark.long
def test_many_files_with_a_bad_one_and_a_rerun(where, request, tmp_path):
    succeed("simulate", "surface", "--out", tmp_path / "a/emg", "--duration", 8)
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    (tmp_path / "bad.csv").write_text("no numbers")
    words = ["analyze", "a/emg.hea", "bad.csv", "b/emg.hea", "--out", "out"]
    words += ["--dask", request.getfixturevalue("cluster")] if where == "dask" else []
    for state in ("done", "skipped"):
        result = subprocess.run([*COMMAND, *words], cwd=tmp_path, capture_output=True, text=True, timeout=200)
        assert (result.returncode, result.stdout.count(f"{state}:"), result.stderr.count("failed:")) == (1, 2, 1), (
            result.stderr
        )
    first, second = sorted(tmp_path.glob("out/*/firings.csv"))
    assert first.read_text() == second.read_text()


def test_compare_passes_over_a_row_of_units_and_refuses_another_unit(tmp_path):
    discharges = "".join(f"{k / 10},1\n" for k in range(1, 30))
    for name, units in (("plain", ""), ("seconds", "s,-\n"), ("ms", "ms,-\n")):
        (tmp_path / f"{name}.csv").write_text(f"time_s,unit\n{units}{discharges}")
    plain = tmp_path / "plain.csv"
    assert succeed("compare", plain, tmp_path / "seconds.csv") == succeed("compare", plain, plain)
    assert "is in ms" in cli("compare", plain, tmp_path / "ms.csv").stderr
