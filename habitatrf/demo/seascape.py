"""The demo's map layers: real relief, shore and ocean, and simulated detail on top of them."""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import ndimage

from habitatrf.covariates.distance import distance_to
from habitatrf.covariates.resample import resample
from habitatrf.frame import Frame
from habitatrf.io.vector.shoreline import DATA, read_shoreline

BOUNDS = (-98, 23, -78, 31)
CRS = "EPSG:4269"
REGIONS = {
    "Texas": shapely.box(-98, 25.95, -93.85, 31),
    "Louisiana": shapely.box(-93.85, 26, -88.85, 31),
    "Mississippi-Alabama": shapely.box(-88.85, 27, -87.5, 31),
    "Florida": shapely.Polygon([(-87.5, 31), (-82.2, 31), (-81, 26), (-81, 24.2), (-87.5, 24.2)]),
}


@dataclass(frozen=True)
class Seascape:
    """Depth and distance to shore at 30 arc-seconds, from which everything else is placed."""

    frame: Frame
    land: gpd.GeoDataFrame
    depth: np.ndarray  # metres down; NaN on land
    shore: np.ndarray  # metres
    random: np.random.Generator

    @classmethod
    def simulate(cls, random: np.random.Generator) -> "Seascape":
        frame = Frame.from_bounds(BOUNDS, "30s", crs=CRS)
        land = gpd.GeoDataFrame(geometry=read_shoreline("gulf"), crs=CRS)
        shore = distance_to(frame, land).values
        coarse = -resample(frame, DATA / "gulf_relief.nc", crs=CRS).values
        # The real relief is too coarse to meet the shore, so the sea floor slopes up to it.
        depth = np.clip(coarse, 1 + np.minimum(shore / 2000, 4), 1 + shore / 8)
        ripples = 0.03 * _noise(random, frame.shape, 1.5) + 0.05 * _noise(random, frame.shape, 7)
        depth = np.where(shore > 0, depth * np.exp(ripples), np.nan).astype(np.float32)
        return cls(frame, land, depth, shore, random)

    def relief(self) -> xr.DataArray:
        return self.frame.wrap(-self.depth, "elevation", units="m")

    def scatter(
        self, count: int, depths: tuple[float, float], longitudes: tuple[float, float] = (-98, -81)
    ) -> np.ndarray:
        """Random (x, y) rows in United States waters of the Gulf, within the given limits."""
        x, y = self.frame.x[None], self.frame.y[:, None]
        allowed = (
            (self.depth >= depths[0])
            & (self.depth <= depths[1])
            & (x >= longitudes[0])
            & (x <= longitudes[1])
        )
        rows, columns = np.nonzero(
            allowed & (y > np.where(x < -90, 26, 24.3)) & ((x < -82.3) | (y < 27))
        )
        chosen = self.random.integers(len(rows), size=count)
        jitter = self.random.uniform(-0.5, 0.5, (2, count))
        return np.column_stack(
            [
                self.frame.x_at(columns[chosen] + jitter[0]),
                self.frame.y_at(rows[chosen] + jitter[1]),
            ]
        )

    def around(
        self, centres: np.ndarray, mean_count: float, spread: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Clusters of points at sea, of uneven sizes, and the centre that each belongs to."""
        parents = np.repeat(
            np.arange(len(centres)), self.random.geometric(1 / mean_count, len(centres))
        )
        points = centres[parents] + self.random.normal(0, spread, (len(parents), 2))
        at_sea = self.depth_at(points) > 0
        return points[at_sea], parents[at_sea]

    def depth_at(self, points: np.ndarray) -> np.ndarray:
        rows, columns = self.frame.locate(*points.T)
        return np.where(rows >= 0, self.depth[rows, columns], np.nan)

    def seagrass(self) -> gpd.GeoDataFrame:
        centres = np.vstack([self.scatter(45, (1, 4), (-85, -81)), self.scatter(25, (1, 3))])
        return self._patches(self.around(centres, 8, 0.04)[0], radius=0.012)

    def hardbottom(self) -> gpd.GeoDataFrame:
        ledges, banks = (
            self.scatter(70, (15, 110), (-88, -81)),
            self.scatter(35, (50, 150), (-98, -88)),
        )
        return self._patches(self.around(np.vstack([ledges, banks]), 12, 0.07)[0], radius=0.009)

    def structures_and_pipelines(self) -> tuple[pd.DataFrame, gpd.GeoDataFrame]:
        fields = np.vstack(
            [self.scatter(110, (8, 200), (-94.5, -88)), self.scatter(20, (15, 150), (-97.5, -94.5))]
        )
        platforms, field_of = self.around(fields, 14, 0.04)
        permits = np.vstack([self.scatter(30, (15, 60), (-88.5, -85)), self.scatter(50, (10, 60))])
        kinds = {
            "platform": platforms,
            "reef": self.around(permits, 35, 0.025)[0],
            "wreck": self.scatter(300, (5, 200)),
        }
        structures = pd.concat(
            [
                pd.DataFrame({"kind": kind, "longitude": at[:, 0], "latitude": at[:, 1]})
                for kind, at in kinds.items()
            ]
        )
        spurs = [
            self._route(platform, fields[field])
            for platform, field in zip(platforms, field_of, strict=True)
        ]
        proposed = [
            self._route(field, field + self.random.normal(0, 0.3, 2)) for field in fields[::10]
        ]
        lines = [*self._trunk_lines(fields), *spurs]
        status = ["active"] * len(lines) + ["proposed"] * len(proposed)
        return structures.round(5), gpd.GeoDataFrame(
            {"status": status}, geometry=lines + proposed, crs=CRS
        )

    def catch_rate(self) -> xr.DataArray:
        """Rich and poor grounds, as a fleet's records would show them, around a median of 1."""
        frame = Frame.from_bounds(BOUNDS, "5min", crs=CRS)
        rate = np.exp(0.7 * _noise(self.random, frame.shape, 4))
        return frame.wrap(rate.astype(np.float32), "catch_rate", units="kg per hook-hour")

    def _trunk_lines(self, fields: np.ndarray) -> list[shapely.LineString]:
        """From inshore outwards, each field joins the nearest connected field, or the shore."""
        coast = shapely.union_all(
            self.land.geometry[shapely.area(self.land.geometry.values) > 1].boundary
        )
        landfalls = shapely.get_coordinates(shapely.shortest_line(shapely.points(fields), coast))[
            1::2
        ]
        order = np.argsort(np.linalg.norm(fields - landfalls, axis=1))
        lines = []
        for place, field in enumerate(order):
            ends = np.vstack([landfalls[field], fields[order[:place]]])
            lines.append(
                self._route(
                    fields[field], ends[np.linalg.norm(ends - fields[field], axis=1).argmin()]
                )
            )
        return lines

    def _route(self, start: np.ndarray, end: np.ndarray) -> shapely.LineString:
        along = np.linspace(0, 1, 6)[:, None]
        bends = (
            self.random.normal(0, 0.1 * np.linalg.norm(end - start), (6, 2)) * along * (1 - along)
        )
        return shapely.LineString(start * (1 - along) + end * along + bends)

    def _patches(self, centres: np.ndarray, radius: float) -> gpd.GeoDataFrame:
        angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
        lobes = ndimage.gaussian_filter1d(
            self.random.normal(0, 0.7, (len(centres), 16)), 1, mode="wrap"
        )
        radii = radius * np.exp(lobes + self.random.normal(0, 0.5, (len(centres), 1)))
        rings = centres[:, None] + radii[..., None] * np.column_stack(
            [np.cos(angles), np.sin(angles)]
        )
        return gpd.GeoDataFrame(geometry=shapely.polygons(rings), crs=CRS)


def _noise(random: np.random.Generator, shape: tuple[int, int], cells: float) -> np.ndarray:
    """A smooth random field with a standard deviation of 1."""
    field = ndimage.gaussian_filter(random.standard_normal(shape), cells)
    return field / field.std()
