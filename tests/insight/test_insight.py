import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Geod
from sklearn.calibration import calibration_curve
from sklearn.metrics import roc_auc_score

import habitatrf as hrf
from habitatrf import insight

pytestmark = pytest.mark.filterwarnings("ignore::habitatrf.HabitatWarning")


@pytest.fixture(scope="module")
def fitted():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.random((3000, 2)), columns=["depth", "noise"]).assign(
        bed=random.choice([1, 2, 3], 3000)
    )
    present = random.random(3000) < 0.05 + 0.6 * table["depth"] + 0.3 * (table["bed"] == 2)
    model = hrf.EnsembleForest(3, 60, max_features=2, categorical=["bed"], random_state=0)
    return model.fit(table, present), table, present


def test_importance_is_the_fall_in_held_out_auc(fitted):
    model, table, present = fitted
    ours = insight.permutation_importance(model, table).set_index("covariate")
    falls = []
    for fold in range(3):
        own = model.folds_ == fold
        shuffled = table[own].assign(
            depth=np.random.default_rng(fold).permutation(table["depth"][own])
        )
        before, after = (
            roc_auc_score(present[own], model.forest_probabilities(rows)[:, fold])
            for rows in (table[own], shuffled)
        )
        falls.append(before - after)
    assert (
        ours.index.tolist() == ["depth", "bed", "noise"] and abs(ours["importance"]["noise"]) < 0.02
    )
    assert ours["importance"]["depth"] == pytest.approx(np.mean(falls), abs=0.03)
    with pytest.raises(hrf.InputError, match="same order"):
        insight.permutation_importance(model, table[::-1])


def test_effects_equal_a_brute_force_twin_and_follow_the_truth(fitted):
    model, table, _ = fitted
    effects = insight.local_effects(model, table, n_steps=5, max_rows=10**6)
    depth, bed = (effects[effects["covariate"] == name] for name in ("depth", "bed"))
    edges = depth["value"].to_numpy()
    steps = np.searchsorted(edges, table["depth"].astype("float32")).clip(1)
    before, after = (
        model.predict_proba(table.assign(depth=edges[at]))[:, 1] for at in (steps - 1, steps)
    )
    np.testing.assert_allclose(
        np.diff(depth["effect"]), pd.Series(after - before).groupby(steps).mean(), atol=1e-9
    )
    assert np.polyfit(edges, depth["effect"], 1)[0] == pytest.approx(0.6, abs=0.15)
    assert bed["level"].iloc[-1] == "2" and np.ptp(bed["effect"]) == pytest.approx(0.3, abs=0.08)
    assert (
        (effects["lowest"] <= effects["effect"]) & (effects["effect"] <= effects["highest"])
    ).all()


def brute_force_mess(samples, values):
    """Elith, Kearney and Phillips (2010), appendix S3."""
    below, span = (samples < values[..., None]).mean(axis=-1) * 100, np.ptp(samples)
    ends = [(values - samples.min()) / span * 100, (samples.max() - values) / span * 100]
    return np.select(
        [below == 0, below <= 50, below < 100], [ends[0], 2 * below, 2 * (100 - below)], ends[1]
    )


@given(st.integers(0, 1000), st.integers(3, 30))
def test_mess_equals_its_definition_in_any_chunks(fitted, seed, chunks):
    model, table, _ = fitted
    random, frame = np.random.default_rng(seed), hrf.Frame.from_bounds((0, 0, 20, 9), 1)
    layers = {
        name: random.uniform(-0.2, 1.2, frame.shape).astype("float32")
        for name in ("depth", "noise")
    }
    layers["depth"][0] = table["depth"][:20]
    layers["bed"] = random.choice([1, 2, 3, 4, np.nan], frame.shape, p=[0.3, 0.3, 0.3, 0.05, 0.05])
    stack = xr.Dataset({name: frame.wrap(values) for name, values in layers.items()}).chunk(chunks)
    maps = insight.extrapolation_map(model, table, stack).compute(scheduler="synchronous")
    scores = [
        brute_force_mess(table[name].to_numpy("float32"), layers[name])
        for name in ("depth", "noise")
    ]
    scores.append(np.select([np.isnan(layers["bed"]), layers["bed"] == 4], [np.nan, -100], 100))
    np.testing.assert_allclose(maps["mess"], np.min(scores, axis=0), atol=1e-3)
    flagged = maps["mess"].values < 0
    np.testing.assert_array_equal(
        maps["mess_covariate"].values[flagged], np.argmin(scores, axis=0)[flagged] + 1
    )


def test_validation_tables_match_scikit_learn(fitted):
    model, table, present = fitted
    scores = insight.scores_by_group(model.oof_probability_, present, table["bed"]).set_index(
        "group"
    )
    own = table["bed"] == 2
    assert scores["auc"][2] == pytest.approx(
        roc_auc_score(present[own], model.oof_probability_[own])
    )
    probability = np.random.default_rng(1).random(3000)
    curve = insight.reliability(probability, present)
    np.testing.assert_allclose(
        curve[["observed", "probability"]].T,
        calibration_curve(present, probability, n_bins=10, strategy="uniform"),
    )


def test_tuning_prefers_more_covariates_when_most_are_noise():
    values = np.random.default_rng(0).random((600, 12))
    tuning = insight.tune_forest(
        values, abs(values[:, 0] - 0.5) < 0.1, n_trees=20, max_features=[1, 12]
    )
    assert tuning.max_features == 12 and tuning.curves["n_trees"].tolist() == [10, 20, 10, 20]


def test_blocks_have_their_size_on_the_ground():
    random = np.random.default_rng(0)
    x, y = random.uniform(-10, 10, 3000), random.uniform(60, 64, 3000)
    blocks = insight.spatial_blocks(gpd.GeoSeries.from_xy(x, y, crs=4326), 100)
    own = np.flatnonzero(blocks == np.bincount(blocks).argmax())
    first, second = (grid.ravel() for grid in np.meshgrid(own, own))
    assert (
        110e3 < Geod(ellps="WGS84").inv(x[first], y[first], x[second], y[second])[2].max() < 145e3
    )


def test_block_and_data_set_folds_from_the_study_file(cli, study):
    cli("fit", study, "--set", "forest.block_km=40")
    samples = pd.read_csv(study.parent / "results/samples.csv")
    frame = hrf.Frame.from_bounds((-90, 27, -88, 28.2), 0.02)
    blocks = insight.spatial_blocks(
        gpd.GeoSeries.from_xy(*frame.centres(samples["cell"]), crs=4326), 40
    )
    assert samples.groupby(blocks)["fold"].nunique().max() == 1
    assert "Lower forest.block_km" in cli("check", study, "--set", "forest.block_km=4000", status=2)
    assert "All the absences are in one fold" in cli(
        "check", study, "--set", "forest.folds=dataset", status=2
    )

    study.write_text(
        study.read_text() + '[[observations]]\nname = "east"\npath = "trawl.csv"\ncount = "fish"\n'
    )
    assert "1 of 3 folds hold no absences" in cli("check", study, "--set", "forest.folds=dataset")
    cli("fit", study, "--set", "forest.folds=dataset")
    samples = pd.read_csv(study.parent / "results/samples.csv")
    assert len(samples.groupby(["dataset", "fold"])) == samples["fold"].nunique() == 3


def test_a_warmer_sea_and_the_flagged_share_of_each_stratum(cli, study, tmp_path):
    trawl = pd.read_csv(study.parent / "trawl.csv")
    trawl[trawl["lat"] > 27.3].to_csv(study.parent / "trawl.csv", index=False)
    assert "outside the conditions" in cli(
        "run", study, "--set", "scenarios.warm.add.temperature=3"
    )
    results = study.parent / "results"
    stack, model = (
        hrf.open_stack(results / "stack.zarr"),
        hrf.EnsembleForest.load(results / "model"),
    )
    mess, strata = (rasterio.open(results / f"{name}.tif").read(1) for name in ("mess", "strata"))
    table, areas = (
        pd.read_csv(results / "extrapolation.csv"),
        hrf.Frame.of(stack).cell_area().values,
    )
    shares = [
        np.average(mess[strata == code] < 0, weights=areas[strata == code])
        for code in table["code"]
    ]
    np.testing.assert_allclose(table["flagged_share"], shares, atol=1e-6)

    warmer = stack.assign(temperature=stack["temperature"].copy(data=stack["temperature"].data + 3))
    expected = hrf.predict_map(model, warmer)["probability"]
    np.testing.assert_array_equal(
        rasterio.open(results / "scenarios/warm/probability.tif").read(1), expected
    )
    hrf.write_stack(warmer.isel(x=slice(20, 70)), tmp_path / "other.zarr")
    cli("project", results, "--stack", tmp_path / "other.zarr", "--out", tmp_path / "other")
    np.testing.assert_array_equal(
        rasterio.open(tmp_path / "other/probability.tif").read(1), expected[:, 20:70]
    )
