"""Which maps and points a results folder holds, and how each is named and coloured."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from pyproj import CRS

from habitatrf.covariates.background import BACKGROUND
from habitatrf.errors import InputError, collect_messages
from habitatrf.frame import Frame
from habitatrf.geodesy import wrap_longitude
from habitatrf.io.files import existing, read_json
from habitatrf.io.raster.geotiff import open_geotiff, read_overview
from habitatrf.io.raster.legend import Legend
from habitatrf.io.raster.windows import read_legend, read_units
from habitatrf.io.tabular.table_files import read_own_table
from habitatrf.projection import projection_onto
from habitatrf.report.atlas.ramps import Ramp
from habitatrf.report.figures.style import BLUE, INK, MUTED, ORANGE

LAYERS, POLYGONS = "stack_layers", "strata.gpkg"
MAPS, TRUST, COVARIATES = "Maps", "How far to trust them", "Covariates"
# By the file's name: its group, title and colour scheme.
_KNOWN = {
    "density": (MAPS, "Density", "viridis"),
    "probability": (MAPS, "Habitat probability", "viridis"),
    "strata": (MAPS, "Survey strata", ""),
    "classes": (MAPS, "Habitat classes", ""),
    "density_sd": (TRUST, "Spread of the density", "magma_r"),
    "probability_sd": (TRUST, "Spread of the probability", "magma_r"),
    "mess": (TRUST, "Similarity to the samples (%)", "RdBu"),
    "dissimilarity": (TRUST, "Dissimilarity (over 1 is outside)", "RdBu_r"),
    "mess_covariate": (TRUST, "Covariate least like the samples", ""),
}
_FIXED_RANGES = {"probability": (0, 1), "mess": (-50, 50), "dissimilarity": (0, 2)}


@dataclass(frozen=True)
class MapFile:
    path: Path
    group: str
    title: str
    scheme: str = "viridis"
    species: str = ""

    @property
    def is_prediction(self) -> bool:
        return self.group == MAPS and bool(self.scheme)

    @cached_property
    def style(self) -> Ramp | Legend:
        if legend := read_legend(self.path):
            return legend
        if limits := _FIXED_RANGES.get(self.path.stem):
            return Ramp.between(*limits, self.scheme)
        return Ramp.over(read_overview(self.path, most_cells=500).values, self.scheme or "viridis")

    @cached_property
    def label(self) -> str:
        return with_units(self.title, read_units(self.path))


@dataclass(frozen=True)
class Points:
    title: str
    table: pd.DataFrame  # with x and y in the frame's CRS, each point's `kind` and its `label`
    colours: dict[str, str]  # by kind, in the order of drawing
    species: str = ""
    are_sites: bool = False


@dataclass(frozen=True)
class Catalogue:
    folder: Path
    title: str
    frame: Frame
    maps: list[MapFile]
    points: list[Points]

    @classmethod
    def of(cls, folder: Path, title: str, species: dict[str, Path]) -> "Catalogue":
        """Of a folder, and of its species' folders. No link is followed out of it."""
        places = {"": folder, **species}
        maps = [own for name, place in places.items() for own in _maps(place, name)]
        maps = [own for own in maps if lies_within(own.path, folder)]
        if not maps:
            raise InputError(f"{folder} holds no map. Give the folder that a run wrote.")
        frame = Frame.of(open_geotiff(maps[0].path))
        # A scenario may have a grid of its own.
        maps = [own for own in maps if frame.holds(open_geotiff(own.path))]
        points = [
            read(place / file, frame, name)
            for name, place in places.items()
            for file, read in (("sites.csv", _sites), ("samples.csv", _samples))
            if lies_within(place / file, folder)
        ]
        return cls(folder, title, frame, maps, points)

    @classmethod
    def read(cls, folder: Path) -> "Catalogue":
        """Of a finished run, by its summary.json."""
        folder = existing(folder).absolute()
        path = folder / "summary.json"
        summary = read_json(path) if lies_within(path, folder) else {}
        species = {name: folder / own["folder"] for name, own in summary.get("species", {}).items()}
        return cls.of(folder, summary.get("settings", {}).get("title") or folder.name, species)


def lies_within(path: Path, folder: Path) -> bool:
    return path.exists() and path.resolve().is_relative_to(folder.resolve())


def with_units(title: str, units: str) -> str:
    return f"{title} ({units})" if units and not title.endswith(")") else title


def _maps(folder: Path, species: str) -> Iterator[MapFile]:
    for name, (group, title, scheme) in _KNOWN.items():
        yield MapFile(folder / f"{name}.tif", group, title, scheme, species)
    for path in sorted(folder.glob("scenarios/*/*.tif")):
        group, title, scheme = _KNOWN.get(path.stem, ("", "", ""))
        if group == MAPS:
            yield MapFile(
                path, "Scenarios", f"{path.parent.name}: {title.lower()}", scheme, species
            )
    for path in sorted((folder / LAYERS).glob("*.tif")):
        yield MapFile(path, COVARIATES, path.stem)


def _samples(path: Path, frame: Frame, species: str) -> Points:
    table = read_own_table(path)
    kind = np.select(
        [table["response"] > 0, table["dataset"] == BACKGROUND], ["present", BACKGROUND], "absent"
    )
    # A sample's x and y are in its own file's CRS, so only its cell is certain.
    x, y = frame.centres(table["cell"])
    for own in (_from_degrees(frame, table["x"], table["y"]), (table["x"], table["y"])):
        rows, columns = frame.locate(*own)
        fits = rows * frame.shape[1] + columns == table["cell"]
        x, y = np.where(fits, own[0], x), np.where(fits, own[1], y)
    label = table["dataset"] + ", row " + table["row"].astype(str)
    label += table["response"].map(": {:,.6g}".format)
    table = table.assign(x=_beside(frame, x), y=y, kind=kind, label=label)
    colours = {BACKGROUND: MUTED, "absent": BLUE, "present": ORANGE}
    return Points("Samples", table, _only(colours, table), species)


def _sites(path: Path, frame: Frame, species: str) -> Points:
    table = read_own_table(path)
    x, y = _from_degrees(frame, table["longitude"], table["latitude"])
    label = table["site"].astype(str) + ", " + table["stratum"]
    table = table.assign(x=_beside(frame, x), y=y, kind=table["role"], label=label)
    colours = {"replacement": "#ffffff", "primary": INK}
    return Points("Survey sites", table, _only(colours, table), species, are_sites=True)


def _from_degrees(frame: Frame, x: pd.Series, y: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    if frame.crs.geodetic_crs is None:
        return x.to_numpy(), y.to_numpy()
    with collect_messages():  # said when the points were read or drawn
        moved = projection_onto(frame, CRS("EPSG:4326"), "").to_frame(x, y)
    return np.nan_to_num(moved[0], posinf=np.nan), np.nan_to_num(moved[1], posinf=np.nan)


def _beside(frame: Frame, x: np.ndarray) -> np.ndarray:
    """On the frame's side of the antimeridian."""
    return np.asarray(wrap_longitude(x, float(frame.x.mean())) if frame.crs.is_geographic else x)


def _only(colours: dict[str, str], table: pd.DataFrame) -> dict[str, str]:
    return {kind: colour for kind, colour in colours.items() if (table["kind"] == kind).any()}
