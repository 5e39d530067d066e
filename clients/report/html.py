"""Building HTML in which every string is text unless it was made here."""

from collections.abc import Iterable, Sequence
from html import escape


class Html(str):
    __slots__ = ()


def tag(name: str, /, *children: object, **attributes: object) -> Html:
    opening = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"' for key, value in attributes.items()
    )
    inside = "".join(child if isinstance(child, Html) else escape(str(child)) for child in children)
    return Html(f"<{name}{opening}>{inside}</{name}>")


def table(columns: Sequence[str], rows: Iterable[Sequence[object]], style: str = "") -> Html:
    """`style` names a class of report.css."""
    head = tag("thead", tag("tr", *(tag("th", column) for column in columns)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("table", head, body, **({"class_": style} if style else {}))


def facts(pairs: Iterable[tuple[str, object]]) -> Html:
    return tag("table", *(tag("tr", tag("th", name), tag("td", value)) for name, value in pairs), class_="facts")


def note(text: str) -> Html:
    return tag("p", text, class_="note")
