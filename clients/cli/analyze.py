"""Decompose a file or a capture with the engine of `run`, as fast as it will go.

With several files, each gets a folder inside --out, they run in parallel, one that fails does not
stop the rest, and those that are already done are skipped. With --exam they are instead the sites
of one exam, in the order given, with one result. Activity at rest and the turns of a strong
effort are reported as not examined unless --rest and --strong say which files hold them.
"""

import argparse
import sys
from pathlib import Path

from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

from ...daemon.config import make_config, number
from ...daemon.jobs.analyze import DEFAULT_BLOCK_MS, analyze_exam
from ...daemon.jobs.batch import analyze_files, output_folders
from ...daemon.storage.earlier import load_earlier
from ...daemon.storage.results import Results
from ...dsp.events import Order
from ...dsp.text import printable
from ...errors import UserError
from ..curation.study import earlier_trial, write_study
from ..curation.tables import write_tables
from .options import add_config_flags, typed


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE_OR_CAPTURE")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for the results")
    parser.add_argument("--exam", action="store_true", help="the files are the sites of one exam")
    for name, what in (("--rest", "with the muscle at rest"), ("--strong", "of a strong effort")):
        text = f"the files {what}: their numbers from 1, or their names, with commas between"
        parser.add_argument(name, default="", metavar="LIST", help=text)
    parser.add_argument("--config", type=Path, metavar="FILE", help="a TOML file of options, as for `run`")
    parser.add_argument(
        "--block-ms",
        type=typed(number(0, 3.6e6, above=True)),
        default=DEFAULT_BLOCK_MS,
        metavar="N",
        help="changes only the speed",
    )
    parser.add_argument(
        "--jobs", type=typed(number(1, 1024, whole=True)), metavar="N", help="files at once (default: one a core)"
    )
    parser.add_argument(
        "--dask", metavar="ADDRESS", help="use this Dask scheduler; its workers must see the same paths"
    )
    add_config_flags(parser, "signal", "analysis", "study")


def _asked(args: argparse.Namespace) -> list[Order]:
    """For each file. Empty if nothing was said of any."""
    asked: list[Order] = ["unstated"] * len(args.files)
    for effort in ("rest", "strong"):
        for word in filter(None, getattr(args, effort).split(",")):
            named = [k for k, path in enumerate(args.files) if word in (str(path), path.name, path.stem)]
            named = named or [k for k in range(len(asked)) if word == str(k + 1)]
            if not named:
                raise UserError(
                    f"--{effort} names {word}, which is none of the files and no number from 1 to {len(asked)}."
                )
            for k in named:
                if asked[k] not in ("unstated", effort):
                    raise UserError(f"{args.files[k].name} cannot be both at rest and a strong effort.")
                asked[k] = effort
    if (args.rest or args.strong) and not args.exam and (len(asked) > 1 or args.dask):
        raise UserError("--rest and --strong go with --exam, or with one file.")
    return asked if (args.rest or args.strong) else []


def run(args: argparse.Namespace) -> int:
    config, out, failed = make_config(vars(args), args.config), Path(args.out), set[Path]()
    if args.exam and args.dask:
        raise UserError("An exam is analysed in one process. Leave out --dask.")
    earlier = earlier_trial(config)
    asked, console = _asked(args), Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        if args.exam or (len(args.files) == 1 and not args.dask):
            task = progress.add_task(escape(printable(args.files[0].name)), total=None)
            analyze_exam(
                args.files,
                out,
                config,
                write_tables,
                args.block_ms,
                lambda done, total: progress.update(task, completed=done, total=total),
                asked,
                earlier,
            )
            progress.stop()
            print(_summary(out))
            return 0
        task = progress.add_task("Files", total=len(args.files))
        how = args.block_ms, args.jobs, args.dask, earlier
        for outcome in analyze_files(args.files, out, config, write_tables, *how):
            failed |= {outcome.path} if outcome.state == "failed" else set()
            print(
                printable(f"{outcome.state}: {outcome.path} {outcome.error}").strip(),
                file=sys.stderr if outcome.error else sys.stdout,
            )
            progress.advance(task)
    done = [folder for path, folder in output_folders(args.files, out).items() if path not in failed]
    if config.units_from and done:
        write_study([Path(config.units_from), *done], out / "study.csv")
    return int(bool(failed))


def _summary(out: Path) -> str:
    with Results(out) as results:
        with_trains = results.trains()  # as in the tables
        units = [unit for unit in results.units().values() if unit.unit in with_trains]
        pairs = sum(
            pair.whole is not None
            for unit, update in results.jitter().items()
            for pair in update.pairs
            if any(u.unit == unit for u in units)
        )
        meta, activity, responses = results.meta, results.activity(), results.responses()
        gaps = [(notice.end_s or 0) - notice.time_s for notice in results.notices() if notice.kind == "gap"]
    valid = sum(unit.valid for unit in units)
    text = f"{meta['duration_s']:.1f} s: {len(units)} units, {valid} of them valid; {pairs} fibre pairs."
    if earlier := load_earlier(out):
        text += f" Recognised: {sum(bool(unit.measures.get('match')) for unit in units)} of {len(earlier.units)}."
    if meta["settings"].get("stimulus"):
        fibres = responses.study(None).counted
        text += f" Stimuli: {len(responses.stimuli)}; trains: {len(responses.trains)}; stimulated fibres: {fibres}."
    if gaps:
        text += f" {sum(gaps):.3g} s of signal is missing: see the gaps in events.csv."
    if strong := sum(second.effort == "strong" for second in activity):
        text += f" For {strong} s the effort is too strong to decompose: see activity.csv."
    return f"{text} Results are in {out}.\nRead: {printable(meta['reading'])}."
