import json
import shutil
import subprocess
from xml.etree import ElementTree

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
import xarray as xr

import habitatrf as hrf
from habitatrf.io.raster import cog

FRAME = hrf.Frame.from_bounds((-90, 27, -89, 27.5), "3s", crs="EPSG:4269", chunks=500)


@pytest.fixture(scope="module")
def probability():
    values = np.random.default_rng(0).choice(np.float32([0.1, 0.9, np.nan]), FRAME.shape)
    return FRAME.wrap(values, "probability", units="1").chunk(500)


def test_a_geotiff_holds_the_values_grid_and_overviews(probability, tmp_path):
    hrf.write_geotiff(probability, tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        np.testing.assert_array_equal(file.read(1), probability)
        assert (file.crs.to_epsg(), file.transform) == (4269, FRAME.transform)
        assert np.isnan(file.nodata) and file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
    with rasterio.open(tmp_path / "map.tif", overview_level=1) as overview:
        assert np.nanmean(overview.read(1)) == pytest.approx(0.5, abs=0.01)
    assert [path.name for path in tmp_path.iterdir()] == ["map.tif"]


@pytest.mark.parametrize(
    ("shape", "dtype", "is_big"),
    [
        ((2, 2), "float64", False),
        ((513, 1025), "int16", True),
        ((4101, 30), "float32", False),
        ((7, 16500), "float32", True),
    ],
)
def test_every_overview_is_the_halving_of_the_last(shape, dtype, is_big, tmp_path, monkeypatch):
    monkeypatch.setattr(cog, "_CLASSIC_LIMIT", 0 if is_big else 2**32)
    random, path = np.random.default_rng(0), tmp_path / "map.tif"
    values = random.integers(1, 99, shape).astype(dtype)
    if dtype != "int16":
        values[random.random(shape) < 0.3] = np.nan
    frame = hrf.Frame.from_bounds((0, 0, shape[1], shape[0]), 1, crs=32616)
    hrf.write_geotiff(frame.wrap(values).chunk(700), path)
    assert path.read_bytes()[2] == 42 + is_big
    level = -1
    while True:
        with rasterio.open(path, **({"overview_level": level} if level >= 0 else {})) as file:
            np.testing.assert_allclose(file.read(1), values, rtol=1e-6)
            assert file.bounds == pytest.approx(frame.bounds)
            if max(values.shape) <= 512:
                assert not file.overviews(1)
                break
        squares = xr.DataArray(values).coarsen(dim_0=2, dim_1=2, boundary="pad")
        values, level = values[::2, ::2] if dtype == "int16" else squares.mean().values, level + 1


def test_gdals_own_validator_accepts_the_layout(probability, tmp_path):
    validate = ["/usr/bin/python3", "-m", "osgeo_utils.samples.validate_cloud_optimized_geotiff"]
    if not shutil.which(validate[0]) or b"Usage" not in b"".join(_output(validate)):
        pytest.skip("GDAL's Python tools are not installed")
    hrf.write_geotiff(probability, tmp_path / "map.tif")
    said, _ = _output([*validate, "--full-check=yes", tmp_path / "map.tif"])
    assert b"is a valid cloud optimized" in said and b"warnings" not in said


def _output(command):
    done = subprocess.run(command, capture_output=True)
    return done.stdout, done.stderr


def test_a_window_or_a_flipped_layer_lands_in_its_place(probability, tmp_path):
    window = probability[120:240, 600:720]
    hrf.write_geotiff(window[::-1].T, tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        assert file.bounds == pytest.approx((-89.5, 27.3, -89.4, 27.4))
        np.testing.assert_array_equal(file.read(1), window)


def test_class_overviews_hold_only_real_codes(probability, tmp_path):
    hrf.write_geotiff(hrf.classify(probability, (0.3, 0.7)), tmp_path / "classes.tif")
    with rasterio.open(tmp_path / "classes.tif", overview_level=1) as overview:
        assert set(np.unique(overview.read(1))) == {0, 1, 3}


@pytest.mark.skipif(not shutil.which("gdalinfo"), reason="gdalinfo is not installed")
@pytest.mark.filterwarnings("ignore::habitatrf.HabitatWarning")
def test_gdal_reads_names_and_colours(probability, tmp_path):
    regions = gpd.GeoDataFrame(
        {"name": ["<b>&Île"]}, geometry=[shapely.box(*FRAME.bounds)], crs=4269
    )
    hrf.write_geotiff(
        hrf.stratify(hrf.classify(probability, (0.3, 0.7)), regions=regions).map,
        tmp_path / "strata.tif",
    )
    info = json.loads(subprocess.check_output(["gdalinfo", "-json", tmp_path / "strata.tif"]))
    band = info["bands"][0]
    assert info["metadata"]["IMAGE_STRUCTURE"]["LAYOUT"] == "COG" and band["noDataValue"] == 0
    assert band["categories"] == ["", "<b>&Île / low", "", "<b>&Île / high"]
    assert band["colorTable"]["entries"][1] != band["colorTable"]["entries"][3]
    labels = [
        entry.get("label")
        for entry in ElementTree.parse(tmp_path / "strata.qml").iter("paletteEntry")
    ]
    assert labels == ["<b>&Île / low", "<b>&Île / high"]


def test_a_failed_write_leaves_the_old_file(probability, tmp_path):
    (tmp_path / "map.tif").write_text("old")
    failing = probability.copy(
        data=probability.data.map_blocks(lambda _: 1 / 0, meta=np.float32([[]]))
    )
    with pytest.raises(ZeroDivisionError):
        hrf.write_geotiff(failing, tmp_path / "map.tif")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_plain_xarray_opens_a_stack(probability, tmp_path):
    hrf.write_stack(
        xr.Dataset({"depth": probability.assign_attrs(units="m")}), tmp_path / "stack.zarr"
    )
    stack = xr.open_zarr(tmp_path / "stack.zarr")
    np.testing.assert_array_equal(stack["depth"], probability)
    assert (stack["depth"].rio.crs.to_epsg(), stack["depth"].attrs["units"]) == (4269, "m")
    assert hrf.Frame.of(hrf.open_stack(tmp_path / "stack.zarr")) == FRAME


@pytest.mark.parametrize(
    "damage",
    [lambda chunk: chunk.unlink(), lambda chunk: chunk.write_bytes(chunk.read_bytes()[:99])],
)
def test_a_damaged_stack_is_an_error_not_a_gap(probability, tmp_path, damage):
    hrf.write_stack(xr.Dataset({"depth": probability}), tmp_path / "stack.zarr")
    damage(tmp_path / "stack.zarr/depth/c/1/1")
    with pytest.raises(hrf.InputError, match="depth"):
        hrf.open_stack(tmp_path / "stack.zarr").compute()


@pytest.mark.parametrize("name", ["../up", "a/b", ".hidden", "zarr.json", "__x"])
def test_a_layers_name_cannot_steer_where_it_is_written(probability, tmp_path, name):
    with pytest.raises(hrf.InputError, match="cannot name a layer"):
        hrf.write_stack(xr.Dataset({name: probability}), tmp_path / "stack.zarr")
    assert not list(tmp_path.iterdir())
