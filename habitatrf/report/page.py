"""One self-contained HTML page, built from chapters. All text is escaped."""

import base64
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import takewhile
from pathlib import Path
from typing import ClassVar

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from habitatrf import __version__
from habitatrf.io.files import PathLike, write_text
from habitatrf.report.figures.images import embed, save_png
from habitatrf.report.figures.style import figure_of
from habitatrf.report.formatting import columns_of

_PICTURE_BYTES = 5_500_000  # all together; as text, and with the map's, they stay under 15 MB
_MOST_ROWS = 500


@dataclass(frozen=True)
class Facts:
    """Headline figures, as (label, value) pairs. A line break in a value starts its small print."""

    kind: ClassVar = "facts"
    pairs: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Table:
    """Shown without its index. Numbers are formatted for reading; texts are shown as they are."""

    kind: ClassVar = "table"
    table: pd.DataFrame
    caption: str = ""
    folded: bool = False  # closed until the reader opens it
    links: Sequence[str] = ()  # for each row, the relative address that its first cell leads to


@dataclass(frozen=True)
class Picture:
    kind: ClassVar = "picture"
    figure: Figure | Path  # or its PNG
    caption: str
    name: str = ""  # for those who cannot see it, if there is no caption

    @classmethod
    def of(cls, ax: Axes, caption: str) -> "Picture":
        first = figure_of(ax).axes[0]
        return cls(figure_of(ax), caption, first.get_title("left") or first.get_xlabel())

    @classmethod
    def saved(cls, ax: Axes, path: PathLike, caption: str) -> "Picture":
        """Also as a file of its own."""
        save_png(ax, path)
        return replace(cls.of(ax, caption), figure=Path(path))

    @classmethod
    def kept(cls, draw: Callable[[], Axes], path: Path, caption: str, name: str = "") -> "Picture":
        """Drawn only if it is not at `path` yet, which must change whenever the picture would."""
        if not path.exists():
            save_png(draw(), path)
        return cls(path, caption, name)


@dataclass(frozen=True)
class Gallery:
    """Small pictures, side by side on a laptop and one under another on a phone."""

    kind: ClassVar = "gallery"
    pictures: Sequence[Picture]
    columns: int = 2


@dataclass(frozen=True)
class Listing:
    """Text to be copied, such as settings. It is closed until the reader opens it."""

    kind: ClassVar = "listing"
    text: str
    caption: str


@dataclass(frozen=True)
class Zoomable:
    """A map to explore. Its picture stands in for it in print and without scripts."""

    kind: ClassVar = "zoomable"
    content: str  # as atlas.zoomable describes it
    picture: Picture | None


@dataclass(frozen=True)
class Answer:
    """A few sentences under each of a few questions."""

    kind: ClassVar = "answer"
    parts: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class References:
    kind: ClassVar = "references"
    entries: Sequence[str]


# A text is a paragraph.
Block = str | Facts | Table | Picture | Gallery | Listing | Zoomable | Answer | References


@dataclass(frozen=True)
class Chapter:
    title: str
    blocks: Sequence[Block]


def write_page(
    path: PathLike,
    title: str,
    chapters: Sequence[Chapter],
    *,
    warnings: Sequence[str] = (),
    subtitle: str = "",
    shorten: Callable[[str], str] = str,
) -> None:
    """Warnings follow the first chapter's opening Answer and Facts, and else come first.

    `shorten` rewrites the texts in which a path may stand.
    """
    blocks = [block for chapter in chapters for block in chapter.blocks]
    n_pictures = sum(
        len(block.pictures) if isinstance(block, Gallery) else isinstance(block, Picture | Zoomable)
        for block in blocks
    )
    page = template("page.html").render(
        title=title,
        subtitle=subtitle,
        chapters=chapters,
        warnings=warnings,
        opening=len(list(takewhile(lambda block: isinstance(block, Answer | Facts), blocks))),
        has_map=any(isinstance(block, Zoomable) for block in blocks),
        shorten=shorten,
        embed=partial(embed, most_bytes=_PICTURE_BYTES // max(n_pictures, 1)),
    )
    write_text(path, page)


@cache
def template(name: str) -> Template:
    environment = Environment(
        loader=(loader := PackageLoader("habitatrf.report")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(columns_of=columns_of, most_rows=_MOST_ROWS, version=__version__)
    environment.globals["verbatim"] = lambda own: Markup(loader.get_source(environment, own)[0])
    environment.filters["sha256"] = lambda text: base64.b64encode(
        hashlib.sha256(text.encode()).digest()
    ).decode()
    return environment.get_template(name)
