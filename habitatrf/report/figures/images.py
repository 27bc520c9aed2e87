"""Figures as pictures: inside a page, or as files."""

import base64
import io
import struct
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from isal import isal_zlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg
from matplotlib.figure import Figure
from PIL import Image

from habitatrf.io.files import PathLike, replacing
from habitatrf.report.figures.style import DOTS_PER_INCH, figure_of

_SCREEN_DOTS_PER_INCH = 100
_RULER = RendererAgg(1, 1, DOTS_PER_INCH)  # it remembers the sizes of labels, which figures share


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
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        # A label in a script that the font lacks still reads in the page's tables.
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        figure.savefig(
            io.BytesIO(),
            format="rgba",
            dpi=DOTS_PER_INCH,
            bbox_inches=figure.get_tightbbox(_RULER).padded(0.08),  # "tight" would draw it twice
            facecolor="white",
        )
    return _encoded(np.asarray(canvas.buffer_rgba()))


def _encoded(pixels: np.ndarray) -> bytes:
    """Of RGBA pixels. Pillow takes twenty times as long, for a larger file."""
    (height, width), per_metre = pixels.shape[:2], round(DOTS_PER_INCH / 0.0254)
    rows = np.pad(pixels.reshape(height, -1), ((0, 0), (1, 0)))  # a zero says "not filtered"
    chunks = (
        b"IHDR" + struct.pack(">II5B", width, height, 8, 6, 0, 0, 0),
        b"pHYs" + struct.pack(">IIB", per_metre, per_metre, 1),
        b"IDAT" + isal_zlib.compress(rows.data, 2),
        b"IEND",
    )
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        (len(chunk) - 4).to_bytes(4) + chunk + isal_zlib.crc32(chunk).to_bytes(4)
        for chunk in chunks
    )
