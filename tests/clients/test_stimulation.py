"""Responses to stimulation, from a file to the tables and the report."""

from dataclasses import replace

import numpy as np
import pytest
import wfdb

from myostream.drivers.simulator.scene import NEEDLE, REPETITIVE, STIMULATED
from myostream.drivers.simulator.truth import simulate
from support import cli, rows, succeed


def record(tmp_path, rate_hz, signal_uv, names, units):
    wfdb.wrsamp("record", rate_hz, units, names, signal_uv / 1000, fmt=["16"] * len(names), write_dir=tmp_path)
    return tmp_path / "record.hea"


def test_trains_reach_the_tables_and_the_report_and_their_m_wave_scales_the_units(tmp_path):
    signal = simulate(replace(REPETITIVE, units=2), 30).signal_uv
    path, out = record(tmp_path, 3200, signal, ["distal", "proximal"], ["mV"] * 2), tmp_path / "out"
    succeed("analyze", path, "--stimulus", "auto", "--out", out)
    assert [float(row["decrement_pct"]) for row in rows(out / "decrement.csv")] == pytest.approx([20] * 4, abs=3)
    assert len(rows(out / "stimuli.csv")) == 40
    units = [row for row in rows(out / "units.csv") if row["valid"] == "true"]
    assert [float(u["amplitude"]) / float(u["m_wave_pct"]) for u in units] == pytest.approx([40, 40], rel=0.05)
    succeed("report", out, "--out", tmp_path / "report.html")
    assert "Repetitive stimulation" in (tmp_path / "report.html").read_text("utf-8")
    succeed("export", out, "--format", "csv", "--out", tmp_path / "tables")
    assert rows(tmp_path / "tables" / "decrement.csv") == rows(out / "decrement.csv")


def test_a_trigger_in_any_unit_is_not_analysed_and_a_wrong_name_lists_the_channels(tmp_path):
    signal = simulate(replace(STIMULATED, units=1), 9).signal_uv
    since = np.subtract.outer(np.arange(len(signal)), 24_000 * (1 + np.arange(80) / STIMULATED.stimulus_hz))
    pulses = 1000 * np.exp(-((since.clip(-20, 20) / 2) ** 2)).sum(axis=1)
    path, out = (
        record(tmp_path, 24_000, np.column_stack([pulses, signal]), ["TTL", "a"], ["NU", "mV"]),
        tmp_path / "out",
    )
    assert "1 (TTL), 2 (a)" in cli("analyze", path, "--stimulus", "sync", "--out", out).stderr
    succeed("analyze", path, "--stimulus", "TTL", "--electrode", "needle", "--out", out)
    assert [bool(row["mcd_us"]) for row in rows(out / "jitter.csv") if row["activation"] == "stimulated"] == [True] * 2
    assert {row["amplitude_unit"] for row in rows(out / "units.csv")} == {"uV"}
    succeed("report", out, "--full", "--out", tmp_path / "report.html")


def test_a_macro_electrode_and_an_m_wave_give_the_number_of_units(tmp_path):
    scene = replace(NEEDLE, distant_units=0, noise_uv=2)
    recording, surface = simulate(scene, 16), np.zeros(16 * 24_000)
    wave = np.sin(np.linspace(0, 2 * np.pi, 240)) * np.hanning(240)
    for train in recording.trains.values():
        surface[np.round(train[train < 15.9] * 24_000).astype(int)] += 50 / np.ptp(wave)
    effort = np.column_stack([recording.signal_uv, np.convolve(surface, wave)[120 : 120 + len(surface)]])
    stimulated = simulate(replace(REPETITIVE, rate_hz=24_000, train_stimuli=1, bits=16), 2).signal_uv
    path = record(tmp_path, 24_000, np.vstack([stimulated, effort]), ["needle", "macro"], ["mV"] * 2)
    succeed("analyze", path, "--macro", "--stimulus", "auto", "--electrode", "needle", "--out", tmp_path / "out")
    (muscle,) = rows(tmp_path / "out" / "muscles.csv")
    assert float(muscle["mune"]) == pytest.approx(4000 / 50, rel=0.15) and muscle["mune_units"] == "4"
    assert float(muscle["mune_low"]) < float(muscle["mune"]) < float(muscle["mune_high"])
