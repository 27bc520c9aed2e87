"""One self-contained HTML page, built from chapters. All text is escaped."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import ClassVar

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from habitatrf import __version__
from habitatrf.io.files import PathLike, write_text
from habitatrf.report.figures.images import embed, save_png
from habitatrf.report.figures.style import figure_of
from habitatrf.report.formatting import columns_of

_PICTURE_BYTES = 6_000_000  # all together; as text they grow by a third, and mail takes 10 MB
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
    figure: Figure
    caption: str

    @classmethod
    def of(cls, ax: Axes, caption: str) -> "Picture":
        return cls(figure_of(ax), caption)

    @classmethod
    def saved(cls, ax: Axes, path: PathLike, caption: str) -> "Picture":
        """Also as a file of its own."""
        save_png(ax, path)
        return cls.of(ax, caption)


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


Block = str | Facts | Table | Picture | Gallery | Listing  # a text is a paragraph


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
) -> None:
    """Warnings follow the first chapter's opening Facts if it has them, and else come first."""
    blocks = [block for chapter in chapters for block in chapter.blocks]
    n_pictures = sum(
        len(block.pictures) if isinstance(block, Gallery) else isinstance(block, Picture)
        for block in blocks
    )
    page = _template().render(
        title=title,
        subtitle=subtitle,
        chapters=chapters,
        warnings=warnings,
        opens_with_facts=bool(blocks) and isinstance(blocks[0], Facts),
        embed=partial(embed, most_bytes=_PICTURE_BYTES // max(n_pictures, 1)),
    )
    write_text(path, page)


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("habitatrf.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(columns_of=columns_of, most_rows=_MOST_ROWS, version=__version__)
    return environment.get_template("page.html")
