"""One HTML file without scripts and without anything to fetch. Text enters it only through `tag`."""

import html
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, tzinfo
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

from fieldcan import FileFormatError
from fieldcan._support.page import offline_page
from fieldcan._support.text import without_controls

LOCAL_ZONE = "/".join(dict.fromkeys(time.tzname))


class Html(str):
    """Markup. Any other `str` is text, and is escaped."""


def escaped(*parts: str) -> Html:
    return Html("".join(part if isinstance(part, Html) else html.escape(without_controls(part)) for part in parts))


def tag(name: str, *parts: str) -> Html:
    """`tag("p.note", text)`: the name is followed by its classes."""
    name, *styles = name.split(".")
    opening = f'{name} class="{" ".join(styles)}"' if styles else name
    return Html(f"<{opening}>{escaped(*parts)}</{name}>")


def table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    """Without the columns that are empty."""
    columns = [column for column in zip(titles, *rows, strict=True) if any(column[1:])]
    if not columns:
        return Html()
    head, *body = zip(*columns, strict=True)
    lines = (tag("tr", *(tag("td.short" if len(cell) <= 10 else "td", cell) for cell in row)) for row in body)
    return tag("div.scroll", tag("table", tag("thead", *(tag("th", title) for title in head)), tag("tbody", *lines)))


def facts(values: Mapping[str, str | None], style: str = "facts") -> Html:
    return tag(f"dl.{style}", *(tag("div", tag("dt", name), tag("dd", text)) for name, text in values.items() if text))


def section(title: str, content: str, heading: str = "h2") -> Html:
    return escaped(tag(heading, title), content) if content else Html()


def date_text(seconds: float, zone: tzinfo | None = None, *, is_bound: bool = False) -> str:
    """In this computer's zone unless another is given."""
    moment = datetime.fromtimestamp(seconds, zone)
    return f"{moment.day} {moment:%b %Y, %H:%M}{' or earlier' * is_bound}"


def duration_text(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 6000:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h" if seconds < 48 * 3600 else f"{seconds / 86400:,.0f} days"


def document_path(name: str | os.PathLike[str]) -> Path:
    if (path := Path(name)).suffix.lower() == ".pdf":
        raise FileFormatError(f"{path}: it is HTML; name it .html, and print it to PDF from a browser")
    return path


def document(title: str, subject: str, *parts: str) -> str:
    style = files(__package__).joinpath("document.css").read_text(encoding="utf-8")
    made = f"Made by oilgate {version('oilgate')} on {date_text(time.time())}. Times are in {LOCAL_ZONE}."
    content = tag("header", tag("p", title), tag("h1", subject)), tag("main", *parts), tag("footer", made)
    return offline_page(escaped(f"{title}: {subject}"), style, tag("body.paper", *content))
