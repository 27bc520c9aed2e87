"""Simulated surveys of the demo's species."""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from habitatrf.covariates.sampling import sample_stack
from habitatrf.demo.seascape import CRS, Seascape
from habitatrf.demo.truth import true_density

_SCHOOLING = 2.0  # the negative binomial's size: smaller is patchier
_ROV_SITES = 750


@dataclass(frozen=True)
class Gear:
    share: float  # of all records
    area: float  # square metres that one deployment effectively covers
    depths: tuple[float, float]
    on_reefs: float  # the share of deployments aimed at hardbottom or structures


GEARS = {
    "trawl": Gear(0.54, 5000, (3, 220), 0),
    "camera": Gear(0.11, 2500, (10, 160), 0.7),
    "vertical_line": Gear(0.06, 2500, (10, 160), 0.7),
    "longline": Gear(0.09, 4000, (9, 900), 0),
    "observers": Gear(0.2, 2500, (10, 200), 0.6),  # they record catches only
}
ROV = Gear(0, 2500, (10, 160), 0.5)


def simulate_counts(
    density: np.ndarray, area: float | np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Fish seen in `area` square metres: right on average, and patchy."""
    return random.negative_binomial(_SCHOOLING, _SCHOOLING / (_SCHOOLING + density * area))


def simulate_surveys(
    sea: Seascape, reefs: np.ndarray, drivers: xr.Dataset, samples: int
) -> dict[str, pd.DataFrame]:
    """A table for each gear, and "rov" for the cutoffs. `reefs` are (x, y) rows to aim at."""
    gears = GEARS | {"rov": ROV}
    sizes = {name: round(gear.share * samples) for name, gear in GEARS.items()} | {
        "rov": _ROV_SITES
    }
    # Spare sites stand in for those on land, and for the observers' empty hauls.
    sites = pd.concat(
        [
            _sites(sea, reefs, gear, sizes[name] * (6 if name == "observers" else 2)).assign(
                gear=name
            )
            for name, gear in gears.items()
        ],
        ignore_index=True,
    )
    points = gpd.GeoSeries.from_xy(sites["longitude"], sites["latitude"], crs=CRS)
    sites["density"] = true_density(sample_stack(drivers, points))
    tables = {}
    for name, gear in gears.items():
        own = sites[sites["gear"] == name].dropna()
        table = own[["longitude", "latitude"]].assign(
            count=simulate_counts(own["density"].to_numpy(), gear.area, sea.random)
        )
        if name == "observers":
            table = table[table.pop("count") > 0]
        elif name == "camera":
            table["seen"] = np.where(table.pop("count") > 0, "yes", "no")
        tables[name] = table.head(sizes[name])
    return tables


def _sites(sea: Seascape, reefs: np.ndarray, gear: Gear, count: int) -> pd.DataFrame:
    points = sea.scatter(count, gear.depths)
    aimed = sea.random.random(count) < gear.on_reefs
    points[aimed] = sea.random.choice(reefs, aimed.sum()) + sea.random.normal(
        0, 0.01, (aimed.sum(), 2)
    )
    return pd.DataFrame(points.round(5), columns=["longitude", "latitude"])
