"""Figures as pictures: inside a page, or as files."""

import base64
import io
import warnings
from dataclasses import dataclass
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from habitatrf.io.files import PathLike, replacing
from habitatrf.report.figures.style import DOTS_PER_INCH, figure_of

_SCREEN_DOTS_PER_INCH = 100


@dataclass(frozen=True)
class Embedded:
    uri: str
    width: int  # on the screen
    height: int


def save_png(ax: Axes, path: PathLike) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(_as_png(figure_of(ax)))


def embed(figure: Figure | Path, most_bytes: int) -> Embedded:
    """A PNG; or, if that is too large, a JPEG, shrunk until it fits."""
    content, kind = figure.read_bytes() if isinstance(figure, Path) else _as_png(figure), "png"
    image: Image.Image = Image.open(io.BytesIO(content))
    width, height = (round(side * _SCREEN_DOTS_PER_INCH / DOTS_PER_INCH) for side in image.size)
    while len(content) > most_bytes and min(image.size) > 50:
        if kind == "jpeg":
            image = image.resize((image.width * 3 // 4, image.height * 3 // 4))
        buffer = io.BytesIO()
        image.convert("RGB").save(buffer, "jpeg", quality=85, subsampling=0)
        content, kind = buffer.getvalue(), "jpeg"
    return Embedded(f"data:image/{kind};base64,{base64.b64encode(content).decode()}", width, height)


def _as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A label in a script that the font lacks still reads in the page's tables.
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        figure.savefig(
            buffer,
            format="png",
            dpi=DOTS_PER_INCH,
            bbox_inches=figure.get_tightbbox().padded(0.08),  # "tight" would draw it all twice
            facecolor="white",
            pil_kwargs={"compress_level": 2},
        )
    return buffer.getvalue()
