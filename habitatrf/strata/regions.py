"""Named regions on a frame."""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from habitatrf.covariates.interior import Interior, polygons_on
from habitatrf.errors import InputError, warn
from habitatrf.frame import Frame
from habitatrf.tables.columns import find_column, is_blank, name_rows, source_of


@dataclass(frozen=True)
class Regions:
    """Features with the same name are one region. Where regions overlap, the first listed wins."""

    names: list[str]
    interiors: list[Interior]

    @classmethod
    def of(cls, frame: Frame, features: gpd.GeoDataFrame, name: str) -> "Regions":
        labels = features[find_column(features, name)]
        if is_blank(labels).any():
            raise InputError(
                f"{name_rows(features, is_blank(labels))}: {name} is blank. Name every region."
            )
        shapes, owners = polygons_on(frame, features)
        numbers, names = pd.factorize(labels.astype(str).str.strip().iloc[owners])
        _warn_of_overlaps(shapes, names[numbers], source_of(features))
        return cls(
            list(names), [Interior.of(shapes[numbers == number]) for number in range(len(names))]
        )

    def numbers(self, frame: Frame, rows: range, columns: range) -> np.ndarray:
        """Each cell's region, counted from 0, or -1 outside them all."""
        numbers = np.full((len(rows), len(columns)), -1, np.int32)
        for number, interior in reversed(list(enumerate(self.interiors))):
            if (covered := interior.covers(frame, rows, columns)).any():
                numbers[covered] = number
        return numbers


def _warn_of_overlaps(shapes: np.ndarray, names: pd.Index, source: str) -> None:
    shapes = shapely.make_valid(shapes)
    for first, second in shapely.STRtree(shapes).query(shapes, predicate="intersects").T:
        if first < second and names[first] != names[second]:
            shared = shapes[first].intersection(shapes[second]).area
            if shared > 1e-4 * min(shapes[first].area, shapes[second].area):
                warn(
                    f"{source}: {names[first]} and {names[second]} overlap. The one listed first "
                    "gets the shared cells."
                )
