"""One self-contained HTML page, built from chapters. All text is escaped."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
from jinja2 import Environment
from matplotlib.figure import Figure

from habitatrf.io.files import PathLike, write_text


@dataclass(frozen=True)
class Facts:
    """Headline figures, as (label, value) pairs."""

    pairs: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Table:
    """Shown without its index. Numbers are formatted for reading; texts are shown as they are."""

    table: pd.DataFrame
    caption: str = ""
    folded: bool = False  # closed until the reader opens it


@dataclass(frozen=True)
class Picture:
    figure: Figure
    caption: str

    def data_uri(self) -> str:
        buffer = io.BytesIO()
        self.figure.savefig(buffer, format="png", dpi=130, bbox_inches="tight")
        return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


@dataclass(frozen=True)
class Chapter:
    title: str
    blocks: Sequence[str | Facts | Table | Picture]  # a text is a paragraph


_TEMPLATE = """<!doctype html><meta charset="utf-8"><title>{{ title }}</title><h1>{{ title }}</h1>
{% for warning in warnings %}<p><strong>{{ warning }}</strong></p>{% endfor %}
{% for chapter in chapters %}<h2>{{ chapter.title }}</h2>{% for block in chapter.blocks %}
{% if block is string %}<p>{{ block }}</p>
{% elif block.pairs is defined %}{% for a, b in block.pairs %}<p>{{ a }}: {{ b }}</p>{% endfor %}
{% elif block.table is defined %}<p>{{ block.caption }}</p><pre>{{ block.table.to_string() }}</pre>
{% else %}<img src="{{ block.data_uri() }}" alt="{{ block.caption }}"><p>{{ block.caption }}</p>
{% endif %}{% endfor %}{% endfor %}"""


def write_page(
    path: PathLike, title: str, chapters: Sequence[Chapter], *, warnings: Sequence[str] = ()
) -> None:
    template = Environment(autoescape=True).from_string(_TEMPLATE)
    write_text(path, template.render(title=title, chapters=chapters, warnings=warnings))
