"""Open Ephys's binary format and its older one. Each numbers its samples, so those that were dropped show."""

import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ...errors import UserError
from ..source import Gap, Marker, SourceOptions, millivolts
from .table import Chunk, Column, Table, check_channels, complaint, cut_off, interrupted, pause

_ROWS = 1 << 16
_STRUCTURE = "structure.oebin"
_DEPTH = 4  # of folders: a session, its record node, an experiment and a recording
_HEADER_BYTES, _BLOCK = 1024, 1024  # of the older format
_RECORD = np.dtype(
    [("first", "<i8"), ("count", "<u2"), ("recording", "<u2"), ("samples", ">i2", _BLOCK), ("end", "u1", 10)]
)
_EVENT = np.dtype(
    [("number", "<i8"), ("place", "<i2"), *((name, "u1") for name in ("kind", "node", "on", "line")), ("run", "<u2")]
)
_TTL = 3
_UNFLUSHED_S = 1.0  # by which a crash may leave the samples behind their numbers

_Events = list[tuple[int, str]]  # each with the number of its sample


def _experiment(path: Path) -> int:
    """In the older format, the files of later experiments lie beside the first's: 100_CH1_2, messages_2."""
    found = re.fullmatch(r"(?:[^_]+_.+|messages)_(\d+)", path.stem)
    return int(found[1]) if found else 1


def find_recording(folder: Path) -> Path | None:
    """The one recording in or below a folder, if there is any."""
    levels = ["*/" * depth for depth in range(_DEPTH)]
    found = sorted(path for level in levels for path in folder.glob(level + _STRUCTURE))
    older = sorted((path for level in levels[:2] for path in folder.glob(level + "*.continuous")), reverse=True)
    found = found or sorted({(path.parent, _experiment(path)): path for path in older}.values())
    if len(found) > 1:
        listing = ", ".join(str((p.parent if p.name == _STRUCTURE else p).relative_to(folder)) for p in found)
        raise UserError(f"{folder.name} holds {len(found)} Open Ephys recordings: {listing}. Give one of them.")
    return found[0] if found else None


def _column(name: str, rate_hz: float, step: float, unit: str) -> Column:
    """Where no unit is stated, a headstage's channels are in µV, and its auxiliary and analog inputs in volts."""
    mv = millivolts(unit or ("V" if re.match("ADC|AUX|AI", name) else "uV"))
    return Column(name, rate_hz, 1 / step / mv if mv else None, scale=1 / step)


def _news(firsts: Iterable[np.ndarray], each: int, events: _Events, rate_hz: float) -> list[tuple[int, Chunk]]:
    """Gaps and markers by their rows. `firsts` are the numbers of the first samples of blocks of `each` rows."""
    rows, numbers, done, expected = [0], [], 0, None
    news: list[tuple[int, Chunk]] = []
    for chunk in firsts:
        numbers = numbers or [int(chunk[0])]
        missing = chunk - np.append(chunk[0] if expected is None else expected, chunk[:-1] + each)
        for k in np.flatnonzero(missing).tolist():
            rows, numbers = [*rows, (done + k) * each], [*numbers, int(chunk[k])]
            news += [(rows[-1], piece) for piece in pause(int(missing[k]), rate_hz, "samples were dropped or paused")]
        done, expected = done + len(chunk), chunk[-1] + each
    ends = [*rows[1:], done * each]
    for number, text in events if numbers else ():
        stretch = max((k for k, first in enumerate(numbers) if first <= number), default=0)
        news.append((min(rows[stretch] + max(0, number - numbers[stretch]), ends[stretch]), Marker(text)))
    return news


def _load(path: Path) -> np.ndarray | None:
    """The GUI states a .npy file's length when it closes it, so after a crash only the file's size does."""
    with path.open("rb") as file:
        head = file.read(10)
        offset = 10 + int.from_bytes(head[8:], "little")
        kind = re.search(rb"'descr': *'(.*?)'", file.read(offset - 10))
    if not kind:
        return None
    kind = np.dtype(kind[1].decode())
    count = max(0, path.stat().st_size - offset) // kind.itemsize
    return np.memmap(path, kind, "r", offset, count) if count else np.zeros(0, kind)


def _first_of(folder: Path, *names: str) -> np.ndarray | None:
    """Version 0.6 renamed these files."""
    return next((_load(folder / name) for name in names if (folder / name).is_file()), None)


def _numbers_in(folder: Path) -> np.ndarray | None:
    numbers = _first_of(folder, "sample_numbers.npy", "timestamps.npy")
    return numbers if numbers is not None and len(numbers) and numbers.dtype.kind == "i" else None


def _binary_events(folder: Path, structure: dict, stream: dict) -> _Events:
    """Those that count the same stream's samples. Messages count the first stream's."""
    events: _Events = []
    for entry in structure.get("events", ()):
        where = folder / "events" / entry["folder_name"]
        numbers, states = _numbers_in(where), _first_of(where, "states.npy", "channel_states.npy")
        texts, own = _first_of(where, "text.npy"), entry["folder_name"].startswith(stream["folder_name"].rstrip("/"))
        if numbers is not None and states is not None and own:
            edges = zip(numbers.tolist(), states.tolist(), strict=False)
            events += [(number, f"TTL {line}") for number, line in edges if line > 0]
        elif numbers is not None and texts is not None and stream is structure["continuous"][0]:
            words = (text.decode(errors="replace") if isinstance(text, bytes) else text for text in texts.tolist())
            events += zip(numbers.tolist(), words, strict=False)
    return events


def _without_fillers(samples: np.ndarray, news: list[tuple[int, Chunk]], columns: list[int]) -> Iterator[np.ndarray]:
    """Up to version 0.5 the GUI wrote zeros for dropped samples, though it gave them no numbers."""
    position, skipped = 0, 0
    gaps = [(row, piece.samples) for row, piece in news if isinstance(piece, Gap)]
    for row, missing in [*gaps, (len(samples), 0)]:
        end = min(row + skipped, len(samples))
        for start in range(position, end, _ROWS):
            yield samples[start : min(end, start + _ROWS), columns]
        filled = end + missing <= len(samples) and not samples[end : end + missing].any()
        position, skipped = end + missing * filled, skipped + missing * filled


def _read_binary(path: Path) -> Table:
    structure = json.loads(path.read_bytes())
    places = [(stream, k) for stream in structure["continuous"] for k in range(len(stream["channels"]))]
    check_channels(path, len(places))
    columns, notes = [], set()
    for stream, k in places:
        about, folder = stream["channels"][k], path.parent / "continuous" / stream["folder_name"]
        columns.append(
            _column(about["channel_name"], stream["sample_rate"], about["bit_volts"], about.get("units", ""))
        )
        if not k and _numbers_in(folder) is None:
            notes.add(f"{folder.name} has no sample numbers, so it cannot show dropped samples.")

    def read(chosen: list[int]) -> Iterator[Chunk]:
        stream, wanted = places[chosen[0]][0], [places[k][1] for k in chosen]
        if any(places[k][0] is not stream for k in chosen):
            raise UserError(f"The chosen channels of {path.name} are of two streams. Choose one with --channels.")
        folder, width = path.parent / "continuous" / stream["folder_name"], len(stream["channels"])
        frames, numbers = (folder / "continuous.dat").stat().st_size // (2 * width), _numbers_in(folder)
        if numbers is not None and frames < len(numbers) - _UNFLUSHED_S * stream["sample_rate"]:
            raise cut_off(folder / "continuous.dat", frames, len(numbers))
        numbers = np.zeros(0, int) if numbers is None else numbers
        firsts = (numbers[at : at + _ROWS] for at in range(0, len(numbers), _ROWS))
        news = _news(firsts, 1, _binary_events(path.parent, structure, stream), stream["sample_rate"])
        if not frames:
            raise UserError(f"{folder / 'continuous.dat'} is empty.")
        samples = np.memmap(folder / "continuous.dat", "<i2", "r", shape=(frames, width))
        return interrupted(_without_fillers(samples, news, wanted), news)

    return Table(columns, read, notes=tuple(sorted(notes)))


def _records(path: Path, kind: np.dtype) -> np.ndarray:
    count = max(0, path.stat().st_size - _HEADER_BYTES) // kind.itemsize
    return np.memmap(path, kind, "r", _HEADER_BYTES, count) if count else np.zeros(0, kind)


def _older_events(channel: Path) -> _Events:
    events: _Events = []
    for path in sorted(p for p in channel.parent.glob("*.events") if _experiment(p) == _experiment(channel)):
        if path.name.startswith("messages"):
            lines = re.findall(
                r"^(\d+),? +(?!Software time|Processor:|Start Time)(.+)", path.read_text("latin-1"), re.M
            )
            events += [(int(number), text.strip("\0\r ")) for number, text in lines]
        else:
            rising = [each for each in _records(path, _EVENT) if each["kind"] == _TTL and each["on"]]
            events += [(int(each["number"]), f"TTL {each['line'] + 1}") for each in rising]
    return events


def _read_older(path: Path) -> Table:
    """A file is a channel. Those beside it are of the same recording, if experiment and first sample are."""

    def order(each: Path) -> list:
        return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", each.name)]

    start, columns, files = _records(path, _RECORD)["first"][:1].tolist(), [], []
    for each in sorted(path.parent.glob("*.continuous"), key=lambda each: ("CH" not in each.name, order(each))):
        if _experiment(each) == _experiment(path) and _records(each, _RECORD)["first"][:1].tolist() == start:
            with each.open("rb") as file:
                header = dict(re.findall(r"header\.(\w+) = '?([^';]*)", file.read(_HEADER_BYTES).decode("latin-1")))
            name = header.get("channel") or each.stem.rpartition("_")[2]
            columns.append(_column(name, float(header["sampleRate"]), float(header["bitVolts"]), ""))
            files.append(each)
    check_channels(path, len(columns))

    def read(chosen: list[int]) -> Iterator[Chunk]:
        records = [_records(files[k], _RECORD) for k in chosen]
        count, step = min(map(len, records)), _ROWS // _BLOCK
        firsts = [records[0]["first"][:count]] if count else []
        news = _news(firsts, _BLOCK, _older_events(path), columns[chosen[0]].rate_hz or 1)
        blocks = ([r["samples"][at : min(count, at + step)].ravel() for r in records] for at in range(0, count, step))
        return interrupted(map(np.column_stack, blocks), news)

    return Table(columns, read)


def read_table(path: Path, options: SourceOptions) -> Table:
    try:
        return _read_older(path) if path.suffix.lower() == ".continuous" else _read_binary(path)
    except (KeyError, ValueError, TypeError, ZeroDivisionError) as error:
        raise UserError(f"{path.name} is damaged, or is not of Open Ephys: {complaint(error)}.") from None
