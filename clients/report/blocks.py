"""What a report is made of. The two templates lay these out, as HTML and as PDF, and take every string as text."""

from collections.abc import Iterable, Sequence
from typing import Literal

import msgspec


class _Part(msgspec.Struct, tag_field="kind", tag=str.lower): ...


class Span(_Part):
    text: str
    style: Literal["", "bold", "small", "flagged"] = ""


class Swatch(_Part):
    colour: str


class LineBreak(_Part): ...


class Chart(_Part):
    svg: str
    width: int  # pixels


Content = list[Span | Swatch | LineBreak | Chart]
Loose = str | int | Span | Swatch | LineBreak | Chart | Sequence["Loose"]  # as it is convenient to write it


def content(part: Loose) -> Content:
    if isinstance(part, str | int):
        return [Span(str(part))] if part != "" else []
    return (
        [part] if isinstance(part, Span | Swatch | LineBreak | Chart) else [x for each in part for x in content(each)]
    )


class Heading(_Part):
    text: str
    level: Literal[2, 3] = 2


class Paragraph(_Part):
    content: Content
    style: Literal["", "note"] = ""


class Facts(_Part):
    rows: list[tuple[str, Content]]


class Table(_Part):
    columns: list[str]
    rows: list[list[Content]]
    style: Literal["", "graded", "dense"] = ""


class Cards(_Part):
    cards: list[Content]


class Signing(_Part):
    impression: list[str]  # its lines
    examiner: str


class NewPage(_Part): ...


Block = Heading | Paragraph | Facts | Table | Cards | Signing | NewPage


class Report(msgspec.Struct):
    title: str
    blocks: list[Block]


def paragraph(*parts: Loose) -> Paragraph:
    return Paragraph(content(parts))


def note(text: str) -> Paragraph:
    return Paragraph(content(text), "note")


def facts(rows: Iterable[tuple[str, Loose]]) -> Facts:
    return Facts([(name, content(value)) for name, value in rows])


def table(columns: Iterable[str], rows: Iterable[Sequence[Loose]], style: Literal["", "graded", "dense"] = "") -> Table:
    return Table(list(columns), [[content(cell) for cell in row] for row in rows], style)


def cards(each: Iterable[Loose]) -> Cards:
    return Cards([content(card) for card in each])


def flagged(text: str, flag: str | None) -> Span:
    """▲ and ▼ stand for a laboratory's or a publication's limits, and for nothing else."""
    return Span(f"{text} {flag}", "" if flag == "◆" else "flagged") if flag else Span(text)
