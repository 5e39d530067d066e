"""Score myostream on responses to electrical stimulation, through `analyze --stimulus`.

    evoked.py [TRIAL ...] [--records FOLDER] [--every N] [--seed N] [--list] [--save FOLDER]

fibres     One or two real spikes with known jitter and blocking after a real stimulus artifact, at 5 or 10 Hz, over a
           real background. Every second case has a trigger channel. A spike with 2 us of jitter is a muscle fibre
           that was stimulated directly, and must not be given as jitter.
decrement  Real M-waves in trains of ten at 3 Hz, made smaller by a known share, at the logger's rate and twice it.
           Every sixth train is erratic, as when the limb moves, and must give a reason.
bedside    The same trains as an examiner gives them: after one to three test shocks of rising strength, the last
           of them 0.6 to 3 s before the train. The decrement must be that of the train.
reflex     A real record with 20 nerve stimuli, each followed by an H-reflex. All must be found, and no others.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import clinic
import numpy as np
import score
from clinic import FINE, RATE_HZ, Case, Figures, mean
from common import data
from scipy import signal

EVOKED = data("evoked")
SWEEPS_UV = np.fromfile(EVOKED / "m_waves.dat", "<i2").reshape(-1, 640) / 1.31072
SWEEP_HZ, STIMULUS_AT = 6400, 64
DIRECT_US = 2
FALL = np.array([0, 0.55, 0.85, 1, 1, 0.96, 0.9, 0.86, 0.84, 0.83])  # of the decrement, at each stimulus


def place(fine: np.ndarray, wave: np.ndarray, starts: np.ndarray) -> None:
    grid = np.arange(len(wave))
    for start in starts:
        fine[int(start) + grid] += np.interp(grid - start % 1, grid, wave)


def fibres(records: list[Case], rng: np.random.Generator) -> list[Case]:
    spikes = [spike for record in records if record.trains and (spike := clinic.single_spike(record)) is not None]
    hosts, fine_hz, cases = sorted(records, key=lambda record: record.band.std())[:20], RATE_HZ * FINE, []
    for k in range(24):
        host, stimuli = hosts[rng.integers(len(hosts))], np.arange(0.3, 11, 1 / rng.choice([4.9993, 10.0017]))
        artifact = SWEEPS_UV[rng.integers(len(SWEEPS_UV)), STIMULUS_AT - 16 : STIMULUS_AT + 16]
        artifact = signal.resample_poly((artifact - artifact[0]) * signal.windows.tukey(32, 0.5), 1875, 64)
        fine, truth = np.zeros(len(host.uv) * FINE), {}
        place(fine, artifact / np.ptp(artifact) * rng.uniform(1500, 4000), (stimuli - 16 / SWEEP_HZ) * fine_hz)
        for fibre, latency_s in enumerate(
            np.cumsum([rng.uniform(0.004, 0.007), rng.uniform(0.0012, 0.003)])[: 1 + (k % 4 > 1)]
        ):
            mcd_us, blocking = [(DIRECT_US, 0), (15, 0), (25, 0), (50, 0), (100, 0.2)][(k + 2 * fibre) % 5]
            lags = latency_s + rng.normal(0, mcd_us * 1e-6 * np.sqrt(np.pi) / 2, len(stimuli))
            fired, wave = (
                rng.random(len(stimuli)) >= blocking,
                spikes[rng.integers(len(spikes))] * rng.uniform(300, 700),
            )
            place(fine, wave, (stimuli + lags)[fired] * fine_hz - len(wave) / 2)
            truth[latency_s * 1e6] = (np.abs(np.diff(lags[fired])).mean() * 1e6, 100 * np.mean(~fired))
        uv = 0.3 * host.uv + fine[::FINE]
        if k % 2:
            pulses = np.zeros(len(fine))
            place(pulses, np.pad(np.full(round(1e-4 * fine_hz), 5000.0), 1), stimuli * fine_hz)
            uv = np.stack([uv, signal.resample_poly(pulses, 1, FINE)], axis=1)
        cases.append(Case(f"fibres{k}", uv, {"stimuli": stimuli}, truth))
    return cases


def decrements(rng: np.random.Generator, test_shocks: bool = False) -> list[Case]:
    cases = []
    for k in range(24):
        sweep, percent = SWEEPS_UV[k % len(SWEEPS_UV)], (0, 0, 7, 15, 35, np.nan)[k % 6]
        sweep = (sweep - sweep[:50].mean()) * np.r_[np.ones(560), np.linspace(1, 0, 80)]
        response = sweep * np.clip((np.arange(640) - STIMULUS_AT - 12) / 8, 0, 1)
        sizes = (
            np.r_[1, 1.25, 0.7, 0.75, 1.2, 0.65, 1.1, 0.8, 1.2, 0.7] if np.isnan(percent) else 1 - percent / 100 * FALL
        )
        times_s = (9 if test_shocks else 2) + np.arange(10) / 3
        if test_shocks:
            before_s = np.cumsum([rng.uniform(0.6, 3), *rng.uniform(1, 2.5, k % 3)])[::-1]
            times_s, sizes = np.r_[9 - before_s, times_s], np.r_[[0.5, 0.7, 0.88][-len(before_s) :], sizes]
        uv, stimuli = rng.normal(0, 8, round(times_s[-1] + 2) * SWEEP_HZ), np.round(times_s * SWEEP_HZ).astype(int)
        for at, size in zip(stimuli - STIMULUS_AT, sizes, strict=True):
            uv[at : at + 640] += sweep + (size - 1) * response
        down = 1 + k // 12
        cases.append(
            Case(
                f"decrement{k}",
                signal.resample_poly(uv, 1, down),
                {"stimuli": stimuli / SWEEP_HZ},
                {"percent": percent, "rate_hz": SWEEP_HZ / down},
            )
        )
    return cases


def save(case: Case, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    counts = np.round(case.uv.reshape(len(case.uv), -1) * 1.5).astype("<i2")
    counts.tofile(folder / f"{case.name}.dat")
    lines = [f"{case.name} {counts.shape[1]} {case.truth.get('rate_hz', RATE_HZ)} {len(counts)}"]
    lines += [f"{case.name}.dat 16 1500/mV 16 0 0 0 0 {name}" for name in ("EMG", "trigger")[: counts.shape[1]]]
    (folder / f"{case.name}.hea").write_text("\n".join(lines) + "\n")
    return folder / f"{case.name}.hea"


def analyze(case: Case, table: str, *options: str) -> list[dict[str, str]]:
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch) / "out"
        stimulus = "trigger" if case.uv.ndim == 2 else "auto"
        command = [
            sys.executable,
            "-m",
            "myostream",
            "analyze",
            save(case, Path(scratch)),
            "--stimulus",
            stimulus,
            "--out",
            out,
            *options,
        ]
        return [] if subprocess.run(command, capture_output=True).returncode else score.read_rows(out / table)


def judge_fibres(case: Case) -> list[dict]:
    given, rows = (
        [
            row
            for row in analyze(case, "jitter.csv", "--electrode", "needle")
            if row["mcd_us"] and row["activation"] == "stimulated"
        ],
        [],
    )
    for latency_us, (mcd_us, blocking_pct) in case.truth.items():
        near = [row for row in given if -400 < float(row["ipi_us"]) - latency_us < 750]
        row = {"true": mcd_us, "direct": mcd_us < 2 * DIRECT_US, "given": bool(near)}
        if near:
            row |= {
                "error": abs(float(near[0]["mcd_us"]) / mcd_us - 1),
                "blocking_error": abs(float(near[0]["blocking_pct"]) - blocking_pct),
            }
        rows.append(row | {"ok": not near if row["direct"] else row.get("error", 1) <= 0.15})
    return rows + [{"extra": True, "ok": False}] * (len(given) - sum(row["given"] for row in rows))


def judge_decrement(case: Case) -> list[dict]:
    trains = analyze(case, "decrement.csv", "--electrode", "surface")
    given = float(trains[0]["decrement_pct"] or "nan") if len(trains) == 1 else np.inf
    return [
        {
            "true": case.truth["percent"],
            "given": given,
            "ok": bool(np.isclose(given, case.truth["percent"], 0, 2, equal_nan=True)),
        }
    ]


def reflex() -> list[Case]:
    stimuli = np.array([float(row["time_s"]) for row in score.read_rows(EVOKED / "hreflex.stimuli.csv")])
    return [
        Case(
            "reflex", np.fromfile(EVOKED / "hreflex.dat", "<i2")[::2] / 5.9387, {"stimuli": stimuli}, {"rate_hz": 2000}
        )
    ]


def judge_reflex(case: Case) -> list[dict]:
    found = np.array([float(row["time_s"]) for row in analyze(case, "stimuli.csv", "--electrode", "surface")])
    hits = sum(np.any(np.abs(found - time_s) <= 0.002) for time_s in case.trains["stimuli"])
    return [{"found": hits, "false": len(found) - hits, "ok": hits == len(found) == len(case.trains["stimuli"])}]


def sum_up_fibres(rows: list[dict]) -> Figures:
    true = [row for row in rows if "direct" in row and not row["direct"]]
    found = [row for row in true if row["given"]]
    false = sum(row.get("extra", False) or (row["direct"] and row["given"]) for row in rows)
    return {
        "fibres": len(true),
        "yield": mean(true, "given"),
        "within 15%": mean(found, "ok"),
        "blocking error, points": mean(found, "blocking_error"),
        "false": false,
    }


def sum_up_decrement(rows: list[dict]) -> Figures:
    return {"trains": len(rows), "right": mean(rows, "ok")}


def sum_up_reflex(rows: list[dict]) -> Figures:
    return {"found": rows[0]["found"], "false": rows[0]["false"]}


def trials(records: list[Case], seed: int) -> dict:
    rng = np.random.default_rng
    return {
        "fibres": (lambda: fibres(records, rng(seed)), judge_fibres, sum_up_fibres),
        "decrement": (lambda: decrements(rng(seed)), judge_decrement, sum_up_decrement),
        "bedside": (lambda: decrements(rng(seed), test_shocks=True), judge_decrement, sum_up_decrement),
        "reflex": (reflex, judge_reflex, sum_up_reflex),
    }


if __name__ == "__main__":
    clinic.main(__doc__, trials, save)
