"""The area of applicability, block sizes, and gears that are confounded with places."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

import habitatrf as hrf

FRAME = hrf.Frame.from_bounds((0, 0, 1.5, 1), 0.01)


@pytest.mark.parametrize("roughness", [0, 0.2])
def test_applicability_equals_brute_force_and_finds_unsampled_mixtures(roughness):
    random = np.random.default_rng(0)
    down, across = np.indices(FRAME.shape) / np.array([100, 150])[:, None, None]
    down += roughness * random.normal(size=FRAME.shape)
    layers = {
        "a": down,
        "b": 900 * across,
        "bed": across // 0.4,
        "noise": random.random(down.shape),
    }
    layers["a"][:9, :30] = np.nan
    stack = xr.Dataset({name: FRAME.wrap(own.astype("float32")) for name, own in layers.items()})
    cells = stack.to_dataframe()[list(stack)].dropna()
    sites = cells[(cells["a"] - cells["b"] / 900).abs() < 0.2].sample(300, random_state=0)
    rows = sites.assign(gear=random.choice(["net", "rov"], 300))
    model = hrf.EnsembleForest(3, 2, categorical=["bed"], random_state=0).fit(rows, rows["a"] > 0.5)
    importance = pd.DataFrame({"covariate": list(stack), "importance": [0.2, 0.1, 0.02, -0.01]})
    mapped = hrf.insight.applicability_map(
        model, rows, stack.chunk(70), importance=importance, conditions=["gear"]
    )

    wide, known = (pd.get_dummies(own, columns=["bed"], dtype=float) for own in (cells, sites))
    weights = np.array([0.2, 0.1, 0, 0.02, 0.02, 0.02]) / known.std()
    between = cdist(known * weights, known * weights)
    own = np.where(model.folds_[:, None] == model.folds_, np.inf, between).min(axis=1)
    lower, upper = np.quantile(own, [0.25, 0.75])
    nearest = cdist(wide * weights, known * weights).min(axis=1)
    expected = np.minimum(nearest / (upper + 1.5 * (upper - lower)), 2)
    np.testing.assert_allclose(mapped.to_series().dropna(), expected, atol=1e-4)

    mess = hrf.insight.extrapolation_map(model, rows, stack, conditions=["gear"])["mess"]
    assert ((mess > 0) & (mapped > 1)).mean() > 0.2
    strata = hrf.stratify(hrf.classify(stack["b"] / 900, [0.3, 0.6]))
    flagged = hrf.insight.flagged_areas(mapped, strata.map, strata.table)
    areas = FRAME.cell_area().where(mapped > 1).groupby(strata.map.compute()).sum() / 1e6
    np.testing.assert_allclose(flagged["flagged_km2"], areas, rtol=1e-6)


@pytest.mark.parametrize(
    ("smoothing_km", "lowest", "highest"), [(0, 0, 0), (4, 9, 18), (12, 27, 54)]
)
def test_the_block_size_is_the_reach_of_the_residuals(smoothing_km, lowest, highest):
    """Smoothed noise is correlated exp(-(d / 2s)²), which is 0.05 at 3.5 s."""
    random = np.random.default_rng(1)
    field = gaussian_filter(random.normal(size=(400, 400)), smoothing_km)
    north, east = random.integers(400, size=(2, 2000))
    mean = np.exp(east / 100)  # a trend that a covariate explains is no residual
    observed = mean * np.exp(2 * field[north, east] / field.std() + random.normal(size=2000))
    table = pd.DataFrame({"warmth": east, "gear": random.choice(["net", "rov"], 2000)})
    points = gpd.GeoSeries.from_xy((178 + east / 111.2 + 180) % 360 - 180, north / 111.2, crs=4326)
    assert lowest <= hrf.insight.suggest_block_km(table, observed, points) <= highest


def test_gears_in_different_places_get_a_warning_and_mixed_ones_none():
    random = np.random.default_rng(2)
    east, north = random.random((2, 900))
    conditions = pd.DataFrame(
        {
            "gear": np.where(east > 0.5, "trap", "net"),
            "year": random.choice([2001, 2002], 900, p=[0.1, 0.9]),
            "hour": random.uniform(0, 24, 900),
        }
    )
    with pytest.warns(hrf.HabitatWarning, match="gear = net, trap seldom") as caught:
        table = hrf.insight.condition_overlap(
            conditions, gpd.GeoSeries.from_xy(east, north, crs=4326)
        )
    assert len(caught) == 1 and len(table) == 8
    assert table["overlap"][:2].max() < 0.1 and table["overlap"][2:].min() > 0.9
