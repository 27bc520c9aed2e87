"""The chapter that lets a reader repeat the work."""

import platform
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import pandas as pd

from habitatrf import __version__
from habitatrf.io.files import as_json
from habitatrf.report.page import Block, Chapter, Listing, Table

_LIBRARIES = "numpy numba scipy pandas scikit-learn xarray dask pyproj rasterio shapely"


def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in _LIBRARIES.split()}
    return {"habitatrf": __version__, "python": platform.python_version(), **libraries}


def provenance(settings: Any, checksums: Mapping[str, str], notes: Sequence[str]) -> Chapter:
    inputs = pd.DataFrame(checksums.items(), columns=["input", "SHA-256"])
    blocks: list[Block] = [
        "The same inputs, settings and versions give the same results.",
        Listing(as_json(settings), "Settings"),
        Table(inputs, "Inputs and their checksums", folded=True),
        Table(pd.DataFrame(versions().items(), columns=["software", "version"]), "Versions", True),
    ]
    if notes:
        blocks.append(
            Table(pd.DataFrame({"note": notes}), "What was assumed, filled or moved", True)
        )
    return Chapter("To repeat this", blocks)
