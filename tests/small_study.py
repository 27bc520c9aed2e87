"""A simulated study of 60 x 100 cells, which runs in about a second."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

import habitatrf as hrf

STUDY = """
seed = 3

[frame]
bounds = [-90, 27, -88, 28.2]
resolution = 0.02
chunks = 48

[covariates.depth]
raster = "depth.tif"
elevation = true
fill_gaps = "5km"

[covariates.sediment]
raster = "sediment.tif"
categorical = true

[covariates.shore]
distance_to = "land.geojson"

[covariates.reefs]
distance_to = [{ path = "reefs.csv", where_not = { status = "removed" } }]

[covariates.temperature]
ocean = "ocean.nc"

[domain]
ranges = { shore = [1, inf] }

[[observations]]
name = "trawl"
path = "trawl.csv"
count = "fish"

[[observations]]
name = "anglers"
path = "anglers.csv"
presence_only = true

[forest]
n_forests = 3
n_trees = 30
max_features = 2

[cutoffs]
path = "trawl.csv"
count = "fish"

[strata]
regions = { path = "regions.geojson", name = "name" }
depth = { covariate = "depth", breaks = [10, 60, 200] }
"""


def depth_at(latitude):
    return (28.2 - latitude) * 150


def write_small_study(folder):
    folder.mkdir(parents=True)
    random = np.random.default_rng(0)
    coarse = hrf.Frame.from_bounds((-90.2, 26.8, -87.8, 28.4), 0.05)
    heights = np.broadcast_to(-depth_at(coarse.y)[:, None], coarse.shape).astype("float32")
    heights[10, 10] = np.nan
    hrf.write_geotiff(coarse.wrap(heights, units="m"), folder / "depth.tif")
    sediment = random.choice([10, 20, 30], coarse.shape).astype("uint8")
    hrf.write_geotiff(coarse.wrap(sediment), folder / "sediment.tif")
    gpd.GeoSeries([shapely.box(-91, 28.1, -87, 29)], crs=4326).to_file(folder / "land.geojson")
    halves = [shapely.box(-90, 27, -89, 29), shapely.box(-89, 27, -88, 29)]
    gpd.GeoDataFrame({"name": ["west", "east"]}, geometry=halves, crs=4326).to_file(
        folder / "regions.geojson"
    )
    reefs = {
        "lon": [-89.5, -88.4, -89.0],
        "lat": [27.8, 27.7, 27.1],
        "status": ["up", "up", "removed"],
    }
    pd.DataFrame(reefs).to_csv(folder / "reefs.csv", index=False)
    axes = {"depth": [0.0, 100.0, 300.0], "lat": [26.0, 28.0, 30.0], "lon": [268.0, 271.0, 274.0]}
    warmth = np.broadcast_to(np.array([28.0, 20.0, 12.0])[:, None, None], (3, 3, 3))
    xr.DataArray(warmth, axes, name="temp", attrs={"units": "degC"}).to_netcdf(folder / "ocean.nc")

    sites = pd.DataFrame(
        {"lon": random.uniform(-90, -88, 700), "lat": random.uniform(27, 28.1, 700)}
    ).round(4)
    mean = (
        6 * np.exp(-(((depth_at(sites["lat"]) - 65) / 30) ** 2)) * np.exp(sites["lon"] + 89) + 0.05
    )
    sites["fish"] = random.poisson(mean)
    sites[:600].to_csv(folder / "trawl.csv", index=False)
    sites[600:].query("fish > 0")[["lon", "lat"]].to_csv(folder / "anglers.csv", index=False)
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


EVERY_STAGE = """
[structures]
registers = [{ path = "reefs.csv", size = "large" }]

[design]
sites = 60

[estimate]
path = "trawl.csv"
count = "fish"
effort = "100m2"
drop_outside = true
unsampled = "leave_out"
single_sample = "conservative"

[tuning]
max_features = [1, 3]

[scenarios.warmer]
add = { temperature = 2 }
"""


def add_every_stage(study):
    study.write_text(study.read_text() + EVERY_STAGE)
    return study
