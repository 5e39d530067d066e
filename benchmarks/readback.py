"""Each export, opened by the program that it is for. They are installed with uv, each apart, as their needs clash."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import heading, line, myostream

from myostream import open_capture

OPENHDEMG = """
import json, matplotlib
matplotlib.use("agg")
import openhdemg.library as emg
file = emg.emg_from_json("trial.json")
for plot in (emg.plot_mupulses, emg.plot_idr, emg.plot_refsig):
    plot(file, showimmediately=False)
emg.plot_emgsig(file, 0, showimmediately=False)
emg.compute_dr(file, start_steady=13 * 2048, end_steady=17 * 2048)
emg.delete_mus(emg.sort_mus(file), 0)
print(json.dumps(emg.compute_thresholds(file, mvc=100)["rel_RT"].tolist()))
"""
SPIKEINTERFACE = """
import json, spikeinterface
sorting = spikeinterface.load("sorting")
assert sorting.get_property("template").ndim == 3 and sorting.get_annotation("template_rate_hz")
valid = sorting.unit_ids[sorting.get_property("valid")].tolist()
print(json.dumps({unit: (sorting.get_unit_spike_train(unit) / 2048).tolist() for unit in valid}))
"""


def with_package(package: str, folder: Path, *words: str) -> object:
    command = [sys.executable, "-m", "uv", "tool", "run", "-q", "--from", package, *words]
    return json.loads(subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, check=True).stdout)


def main(folder: Path) -> None:
    myostream("simulate", "lab", "--out", folder / "lab", "--duration", 27)
    myostream("analyze", folder / "lab.hea", "--out", folder / "out")
    for kind, name in (("openhdemg", "trial.json"), ("spikeinterface", "sorting"), ("bids", "dataset")):
        myostream("export", folder / "out", "--format", kind, "--out", folder / name)
    capture = open_capture(folder / "out")
    valid = [number for number, unit in capture.units.items() if unit.valid]
    heading("Program", "Outcome")

    theirs = with_package("openhdemg", folder, "python", "-c", OPENHDEMG)
    apart = np.abs(np.subtract(theirs, [capture.measures(unit)["recruitment"] for unit in valid])).max()
    line("openhdemg", f"Its plots run. Its thresholds of {len(valid)} units are within {apart:.2f} %MVC of ours")

    trains = with_package("spikeinterface", folder, "python", "-c", SPIKEINTERFACE)
    apart = max(np.abs(trains[str(unit)] - capture.trains[unit]).max() for unit in valid)
    line("SpikeInterface", f"{len(trains)} valid trains, within {1000 * apart:.2f} ms of ours")

    report = with_package("bids-validator-deno", folder, "bids-validator-deno", "dataset", "--format", "json")
    severities = [issue["severity"] for issue in report["issues"]["issues"]]
    codes = sorted({issue["code"] for issue in report["issues"]["issues"]})
    line("BIDS validator", f"{severities.count('error')} errors. Its warnings: {', '.join(codes)}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
