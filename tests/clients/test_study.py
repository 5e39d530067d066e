"""Several trials of one person, and what leaves for other programs. benchmarks/readback.py tries those programs."""

import gzip
import json
from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pynwb
import pytest
from scipy.signal import resample_poly

from myostream import Engine, UserError, decompose, events, open_capture, plots, tables
from myostream.clients.api.scoring import mean_accuracy
from myostream.clients.curation.study import earlier_trial
from myostream.clients.export import export
from myostream.daemon.codec import pack
from myostream.daemon.config import make_config
from myostream.daemon.service.resume import units_to_start_with
from myostream.daemon.storage.folder import EARLIER
from myostream.drivers.simulator.scene import NEEDLE
from myostream.drivers.simulator.truth import simulate
from myostream.dsp.engine import NO_UNIT_YET
from myostream.dsp.groups import Groups
from myostream.dsp.settings import Settings
from support import Running, cli, decomposed, follow_tutorial, rows, until

matplotlib.use("agg")
SCENE = replace(NEEDLE, units=3)


def test_the_tutorial_runs_as_it_says(tmp_path):
    said = follow_tutorial(tmp_path)
    first, second, study = said["first"], said["second"], said["study"]
    assert len(first.units) == 10 and second.units.keys() == set(range(1, 9))
    assert (study.origin == "trial1").all() and (study[study.trial == "trial2"].match > 0.9).all()
    both = study.pivot(index="unit", columns="trial", values="recruitment").dropna()
    assert (both.trial1 - both.trial2).abs().max() < 2.5
    # Each unit is assigned from its very first discharge, and not by a later revision.
    live = pd.read_csv(tmp_path / "trial2/live.csv")
    assert all(abs(live[live.unit == unit].time_s.min() - train[0]) < 0.002 for unit, train in second.trains.items())
    assert all((tmp_path / name).stat().st_size for name in ("units.png", "rates.png", "trial2.json"))


@pytest.mark.parametrize(("gain", "up", "down"), [(1, 1, 1), (3, 1, 1), (1, 2, 3)])
def test_a_unit_keeps_its_number_in_a_brief_trial_also_at_another_gain_or_rate(gain, up, down):
    first = decomposed(SCENE, 6)[1]
    later = simulate(SCENE, 12).signal_uv[10 * 24_000 :]
    numbers = {number: 40 - number for number in first.units}  # so that the order of birth cannot give them
    renumbered = replace(first, units={numbers[number]: unit for number, unit in first.units.items()})
    second = decompose(gain * resample_poly(later, up, down), 24_000 * up / down, units_from=renumbered)
    before, truth = decomposed(SCENE, 6)[0].trains, simulate(SCENE, 12).trains
    for label, train in truth.items():
        number = numbers[max(first.trains, key=lambda unit: mean_accuracy({1: before[label]}, {1: first.trains[unit]}))]
        assert mean_accuracy({1: train[train > 10] - 10}, {1: second.trains[number]}) > 0.85
        assert second.units[number].measures["match"] > 0.9
    assert all(number in numbers.values() or number >= 40 for number in second.units)


def test_another_persons_units_take_no_number_and_other_channels_are_refused():
    first = decomposed(SCENE, 6)[1]
    other = decompose(simulate(replace(SCENE, seed=5), 4).signal_uv, 24_000, units_from=first)
    assert min(other.units) > max(first.units) and not any(unit.measures.get("match") for unit in other.units.values())
    with pytest.raises(ValueError, match="of 1 channels, not 2"):
        Engine(24_000, 2, units_from=first)


def test_edits_and_groups_are_followed_by_channel_and_a_rejected_number_is_not_given_again(lab):
    first = open_capture(lab)
    first.edit({"kind": "reject", "unit": 10})
    first.edit({"kind": "merge", "unit": 7, "into": 9})  # a mixture, which is no prior
    trial = earlier_trial(make_config({"units_from": str(lab)}))
    assert [each.unit for each in trial.units.units] == [1, 2, 3, 4, 5, 6, 8] and trial.units.next_unit == 11
    channels = tuple(replace(first.info.channels[k], group="medialis") for k in (7, 6, 5))
    info = replace(first.info, channels=channels)
    engine = Groups(2048, info.groups, False, Settings(), earlier=trial.fitted_to(info, Settings()))
    told = [*engine.push(first.signal(29, 44)[:, [7, 6, 5]]), *engine.finish()]
    last = {event.unit: event for event in told if isinstance(event, events.UnitUpdate)}
    kept = {
        number: "match" in unit.measures for number, unit in last.items() if unit.state not in ("merged", "dropped")
    }
    assert {number for number in kept if kept[number]} == {2, 4, 6, 8}
    assert [number > 10 for number in kept if not kept[number]] == [True]
    with pytest.raises(UserError, match="are of other channels"):
        trial.fitted_to(replace(info, channels=tuple(replace(c, name=f"x{c.name}") for c in channels)), Settings())


def test_a_run_keeps_its_earlier_units_across_a_kill_and_many_files_give_one_table(analysis, needle_record, tmp_path):
    out, flags = tmp_path / "out", ["--units-from", analysis]
    with Running(needle_record, out, *flags, "--speed", 2) as daemon:
        until(lambda: daemon.status().get("recorded_s", 0) > 3)
    result = cli("analyze", needle_record, out, *flags, "--out", tmp_path / "batch", "--jobs", 1)
    assert result.returncode == 0, result.stderr
    numbers = {number for number, unit in open_capture(analysis).units.items() if unit.valid}
    analysis.rename(tmp_path / "moved")
    with Running(needle_record, out, *flags, "--speed", 0, "--resume") as daemon:
        assert daemon.process.wait(60) == 0, daemon.log()
    assert {int(row["unit"]) for row in rows(out / "units.csv") if row["match"]} >= numbers
    table = pd.read_csv(tmp_path / "batch/study.csv")
    assert set(table[table.unit.isin(numbers)].groupby(["origin", "unit"]).trial.nunique()) == {3}


def test_a_result_and_a_capture_give_the_same_tables_and_plots(analysis):
    capture = open_capture(analysis)
    result = decompose(capture.signal(), capture.info.rate_hz, Settings("needle"))
    for name, columns in (("discharges", ["time_s", "unit", "valid"]), ("units", ["rate_hz"]), ("pairs", ["mcd_us"])):
        mine, theirs = (pd.DataFrame(getattr(tables, name)(trial))[columns] for trial in (result, capture))
        assert len(mine) and np.allclose(mine.to_numpy(float), theirs.to_numpy(float), equal_nan=True)
    pair = pd.DataFrame(tables.pairs(result)).iloc[0]
    for trial in (result, capture):
        assert sum(len(each.get_segments()) for each in plots.raster(trial).collections) == len(
            tables.discharges(trial)["unit"]
        )
        assert len(plots.templates(trial).lines) == len(trial.units)
        (line, *_) = plots.firing_rates(trial, [pair.unit]).lines
        assert np.median(line.get_ydata()) == pytest.approx(trial.units[pair.unit].measures["rate_hz"], rel=0.05)
        assert len(plots.sweeps(trial, pair.unit).lines) == 20
    matplotlib.pyplot.close("all")


def test_validity_and_templates_go_with_every_export(lab, tmp_path):
    capture = open_capture(lab)
    capture.edit({"kind": "merge", "unit": 1, "into": 3})  # two units as one train, which is not valid
    valid = [number for number, unit in capture.units.items() if unit.valid]
    assert 3 not in valid and len(valid) > 5
    for kind, name in (("openhdemg", "x.json"), ("spikeinterface", "sorting"), ("bids", "set"), ("nwb", "x.nwb")):
        export(capture, kind, tmp_path / name)
    template = capture.units[2].template.samples

    stored = {
        key: json.loads(value) for key, value in json.loads(gzip.decompress((tmp_path / "x.json").read_bytes())).items()
    }
    extras = pd.DataFrame(stored["EXTRAS"]["data"], columns=stored["EXTRAS"]["columns"]).set_index("unit")
    assert extras.index[extras.valid].tolist() == valid and stored["NUMBER_OF_MUS"] == len(valid)
    first = stored["MUPULSES"][int(extras.mu[4])][0]
    assert stored["REF_SIGNAL"]["data"][first][0] == pytest.approx(capture.thresholds(4)[0].recruitment, abs=0.5)
    assert np.allclose(extras.template[2], template)

    properties = {path.stem: np.load(path) for path in (tmp_path / "sorting/properties").iterdir()}
    assert properties["valid"].tolist() == [unit in valid for unit in capture.units]
    assert np.allclose(properties["template"][0], template)

    with pynwb.NWBHDF5IO(tmp_path / "x.nwb") as io:
        units = io.read().units.to_dataframe()
    assert units.index[units.valid].tolist() == valid and np.allclose(1e6 * units.waveform_mean[2], template, atol=1e-3)

    firings, shapes = (
        pd.read_csv(tmp_path / f"set/derivatives/myostream/{name}.csv") for name in ("firings", "templates")
    )
    assert sorted(set(firings[firings.valid.eq(True)].unit)) == valid
    assert np.allclose(
        shapes[shapes.unit == 2].pivot(index="time_ms", columns="channel").amplitude, template, atol=1e-3
    )


def test_a_trial_in_which_no_unit_fires_says_so():
    first = decomposed(SCENE, 6)[1]
    for units, warned in ((0, True), (SCENE.units, False)):
        engine = Engine(24_000, units_from=first)
        scene = SCENE if units else replace(SCENE, units=0, distant_units=0)
        told = [*engine.push(simulate(scene, 2).signal_uv), *engine.finish()]
        assert any(isinstance(event, events.Notice) and event.text == NO_UNIT_YET for event in told) == warned


def test_earlier_units_are_set_aside_if_damaged_but_not_if_a_later_version_wrote_them(tmp_path):
    (path := tmp_path / EARLIER).write_bytes(pack({"version": 99}))
    with pytest.raises(UserError, match="A later version"):
        units_to_start_with(tmp_path, None)
    assert path.exists()
    path.write_bytes(b"\xc1")
    assert units_to_start_with(tmp_path, None) == (None, f"{path} is damaged.")
    assert [each.name for each in tmp_path.iterdir()] == [f"damaged-{EARLIER}"]
