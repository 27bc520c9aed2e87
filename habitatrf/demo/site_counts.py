"""The demo's survey: simulated counts at the sites that its design drew."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

from habitatrf.covariates.sampling import sample_stack
from habitatrf.demo.fishing import ROV, simulate_counts
from habitatrf.demo.truth import DRIVERS, true_density
from habitatrf.io.store.stack import open_stack
from habitatrf.io.tabular.table_files import read_own_table


def simulate_survey(results: Path, seed: int) -> pd.DataFrame:
    """sites.csv without its replacements, as a crew would hand it back."""
    sites = read_own_table(results / "sites.csv").query("role == 'primary'")
    points = gpd.GeoSeries.from_xy(sites["longitude"], sites["latitude"], crs="EPSG:4326")
    density = true_density(sample_stack(open_stack(results / "stack.zarr")[list(DRIVERS)], points))
    counts = simulate_counts(density.to_numpy(), ROV.area, np.random.default_rng([seed, 1]))
    return sites.assign(area_m2=ROV.area, count=counts)
