"""What a raster says about itself: its missing values, its place, its depths and its times."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from pyproj import CRS, Transformer
from rasterio.enums import ColorInterp

import habitatrf as hrf

pytestmark = pytest.mark.filterwarnings("error::habitatrf.HabitatWarning")
FRAME = hrf.Frame.from_bounds((-91, 26, -87, 29), 0.5)
VALUES = np.linspace(2, 30, FRAME.size).reshape(FRAME.shape).round(2)
HOLE = np.arange(FRAME.size).reshape(FRAME.shape) == 20
HOLED = np.where(HOLE, np.nan, VALUES)
FLOOR = FRAME.wrap(np.full(FRAME.shape, 50.0))
PACKED = {"scale_factor": 0.01, "add_offset": 10.0}


def netcdf(path, stored, attrs=(), *, x=None, y=None, mapping=None, **leading):
    """The values and attributes exactly as given. An axis is its name, values and attributes."""
    axes = [(name, *axis) for name, axis in leading.items()]
    axes += [y or ("lat", FRAME.y, {}), x or ("lon", FRAME.x, {})]
    with netCDF4.Dataset(path, "w") as file:
        for name, values, own in axes:
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values
            file[name].setncatts(own)
        file.createVariable("v", stored.dtype, [axis[0] for axis in axes])[:] = stored
        file["v"].setncatts(dict(attrs))
        if mapping:
            file.createVariable("crs", "i4").setncatts(mapping)
    return path


def geotiff(path, *bands, **options):
    profile = {"crs": "EPSG:4326", "transform": FRAME.transform, "dtype": bands[0].dtype}
    rows, columns = FRAME.shape
    file = rasterio.open(path, "w", "GTiff", columns, rows, len(bands), **profile | options)
    file.write(np.stack(bands))
    return file


def read(source, **options):
    return hrf.resample(FRAME, source, method="nearest", **options).values


def packed(code, kind="i2"):
    return np.where(HOLE, code, ((VALUES - 10) * 100).round()).astype(kind)


def floats(code):
    return np.where(HOLE, code, VALUES).astype("f4")


MISSING = {
    "range": (floats(99), {"valid_range": np.array([2, 30], "f4")}),
    "min": (floats(-7), {"valid_min": 0.0}),
    "max as text": (floats(41), {"valid_max": "40.f"}),
    "packed range": (packed(3500), PACKED | {"valid_range": np.array([-800, 2000], "i2")}),
    "unpacked range": (packed(3500), PACKED | {"valid_range": np.array([-5, 40], "f4")}),
    "unpacked in integers": (packed(3500), PACKED | {"valid_range": np.array([0, 40], "i2")}),
    "packed in floats": (packed(3500), PACKED | {"valid_min": -900.0, "valid_max": 3000.0}),
    "negative scale": (
        -packed(3500),
        PACKED | {"scale_factor": -0.01, "valid_min": np.int16(-3000)},
    ),
    "unsigned": (
        np.where(HOLE, 65533, (VALUES * 2000).round()).astype("u2").view("i2"),
        {"_Unsigned": "true", "scale_factor": 0.0005, "valid_range": np.array([0, -6], "i2")},
    ),
    "a double": (floats(-99.9), {"missing_value": -99.9}),
    "text": (floats(-99), {"missing_value": "-99"}),
    "several": (floats(-8), {"missing_value": np.array([-9, -8], "f4")}),
    "packed code": (packed(-1234), PACKED | {"missing_value": np.int32(-1234)}),
    "unpacked code": (packed(-10990), PACKED | {"missing_value": np.float32(-99.9)}),
    "never written": (packed(-32767), PACKED),
}


@pytest.mark.parametrize("form", MISSING)
def test_cf_missing_values(tmp_path, form):
    path = netcdf(tmp_path / "v.nc", *MISSING[form])
    np.testing.assert_allclose(read(path), HOLED, atol=1e-4)
    if form not in ("text", "never written"):  # xarray's own reader cannot pass those on
        with pytest.warns() if form == "several" else np.errstate():
            opened = xr.open_dataarray(path)
        np.testing.assert_allclose(read(opened), HOLED, atol=1e-4)


def test_a_range_that_the_values_belie_is_reported(tmp_path):
    from_kelvin = netcdf(tmp_path / "a.nc", floats(9), {"valid_range": [270.0, 320.0]})
    with pytest.warns(hrf.HabitatWarning, match="range is not applied"):
        np.testing.assert_array_equal(read(from_kelvin), floats(9))
    tight = netcdf(tmp_path / "b.nc", floats(9), {"valid_max": 20.0})
    with pytest.warns(hrf.HabitatWarning, match="35.4% of its cells are outside"):
        assert np.nanmax(read(tight)) <= 20
    np.testing.assert_array_equal(read(tight, nodata=np.nan), floats(9))


@pytest.mark.parametrize(
    ("kind", "nodata"), [("f4", None), ("i2", None), ("u1", 255), ("f4", -1), ("f4", 0)]
)
def test_an_alpha_band_hides_cells(tmp_path, kind, nodata):
    bands = [floats(1).astype(kind), np.where(HOLE, 0, 255).astype(kind)]
    with geotiff(tmp_path / "a.tif", *bands, nodata=nodata, alpha="YES") as file:
        assert file.colorinterp[1] == ColorInterp.alpha
    np.testing.assert_array_equal(read(tmp_path / "a.tif"), np.where(HOLE, np.nan, bands[0]))


def test_a_mask_and_a_nodata_value_both_count(tmp_path):
    with geotiff(tmp_path / "a.tif", floats(1), nodata=2) as file:
        file.write_mask(~HOLE)
    np.testing.assert_allclose(read(tmp_path / "a.tif"), np.where(VALUES == 2, np.nan, HOLED))


def test_each_band_has_its_own_range_scale_and_units(tmp_path):
    with geotiff(tmp_path / "a.tif", packed(0), packed(3500)) as file:
        file.scales, file.offsets, file.units = (1, 0.01), (0, 10), ("m", "degC")
        file.update_tags(1, valid_range="{0,1}")
        file.update_tags(2, valid_range="{-900,3000}")
    layer = hrf.resample(FRAME, tmp_path / "a.tif", variable=2)
    np.testing.assert_allclose(layer, HOLED, atol=1e-4)
    assert layer.attrs["units"] == "degC"


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_grd_with_two_variables(tmp_path, form):
    grid = xr.DataArray(VALUES, {"lat": FRAME.y, "lon": FRAME.x})
    xr.Dataset({"z": grid, "error": grid / 10}).to_netcdf(tmp_path / "a.grd", format=form)
    with pytest.raises(hrf.InputError, match=r"`variable`.*'z', 'error'"):
        read(tmp_path / "a.grd")
    np.testing.assert_allclose(read(tmp_path / "a.grd", variable="error"), VALUES / 10, 1e-6)


def test_a_geopackage_of_two_rasters_and_a_picture_without_a_place(tmp_path):
    for name, values in (("depth", floats(1)), ("slope", floats(2))):
        options = {"raster_table": name, "append_subdataset": "YES"}
        FRAME.wrap(values).rio.to_raster(tmp_path / "a.gpkg", driver="GPKG", **options)
    with pytest.raises(hrf.InputError, match="'depth', 'slope'"):
        read(tmp_path / "a.gpkg")
    np.testing.assert_array_equal(read(tmp_path / "a.gpkg", variable="slope"), floats(2))
    with pytest.warns(rasterio.errors.NotGeoreferencedWarning):
        geotiff(tmp_path / "b.tif", floats(1), transform=None).close()
    with pytest.raises(hrf.InputError, match="where its cells lie"):
        read(tmp_path / "b.tif")


NCEI = {
    "grid_mapping_name": "latitude_longitude",
    "longitude_of_prime_meridian": np.float32(0),
    "semi_major_axis": np.float32(6378137),
    "inverse_flattening": np.float32(298.257223563),
}


@pytest.mark.parametrize(
    "mapping", [NCEI, NCEI | {"epsg_code": "EPSG:4326"}, {key: str(NCEI[key]) for key in NCEI}]
)
def test_a_crs_variable_on_wgs_84_gets_no_warning(tmp_path, mapping):
    path = netcdf(tmp_path / "v.nc", VALUES, {"grid_mapping": "crs"}, mapping=mapping)
    np.testing.assert_allclose(read(path), VALUES, 1e-6)


def test_another_ellipsoid_still_gets_one(tmp_path):
    clarke = NCEI | {"semi_major_axis": 6378206.4, "inverse_flattening": 294.9787}
    with pytest.warns(hrf.HabitatWarning, match="no datum shift"):
        read(netcdf(tmp_path / "v.nc", VALUES, {"grid_mapping": "crs"}, mapping=clarke))


UTM = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": -87.0,
    "latitude_of_projection_origin": 0.0,
    "scale_factor_at_central_meridian": 0.9996,
}
POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 62.0,
    "grid_north_pole_longitude": 91.0,
}


def longitudes(crs, x, y):
    return Transformer.from_crs(crs, 4326, always_xy=True).transform(*np.meshgrid(x, y))[0]


@pytest.mark.parametrize(
    ("units", "metres", "mapping"),
    [
        ("km", 1e3, None),
        ("100 km", 1e5, {"epsg_code": 32616}),
        ("kilometers", 1e3, UTM | {"false_easting": 500.0}),
        ("km", 1e3, UTM | {"false_easting": 500000.0}),
        ("ft", 0.3048, {"proj4": "+proj=utm +zone=16 +datum=WGS84"}),
    ],
)
def test_axes_in_other_units(tmp_path, units, metres, mapping):
    x, y = np.arange(0, 6e5, 2e4), np.arange(2.8e6, 3.3e6, 2e4)
    axes = {name: (name, at / metres, {"units": units}) for name, at in (("x", x), ("y", y))}
    path = netcdf(tmp_path / "v.nc", longitudes(32616, x, y), mapping=mapping, **axes)
    layer = hrf.resample(FRAME, path, crs=None if mapping else 32616)
    np.testing.assert_allclose(layer, np.broadcast_to(FRAME.x, FRAME.shape), atol=1e-3)
    with pytest.raises(hrf.InputError, match="is in degrees"):
        hrf.resample(FRAME, path, crs=4326)


def test_a_rotated_pole_is_read_or_refused(tmp_path):
    at = np.arange(-4, 4, 0.25)
    values = longitudes(CRS.from_cf(POLE), at, at)
    axes = {"x": ("rlon", at, {"units": "degrees"}), "y": ("rlat", at, {"units": "degrees"})}
    layer = hrf.resample(FRAME, netcdf(tmp_path / "a.nc", values, mapping=POLE, **axes))
    np.testing.assert_allclose(layer, np.broadcast_to(FRAME.x, FRAME.shape), atol=1e-3)
    curved = xr.DataArray(VALUES, {"y": FRAME.y, "x": FRAME.x})
    curved = curved.assign_coords(nav_lat=curved["y"] + curved["x"] / 100)
    for source in (netcdf(tmp_path / "b.nc", values, **axes), curved):
        for crs in (None, 4326):
            with pytest.raises(hrf.InputError, match="not true longitude"):
                read(source, crs=crs)


LAYERS = VALUES + np.array([-3.0, 0, 3])[:, None, None]


@pytest.mark.parametrize(
    ("name", "values", "attrs"),
    [
        ("lev", [1, 2, 3], {}),
        ("depth", [0, 1, 2], {}),
        ("z", [10, 20, 30], {"standard_name": "model_level_number"}),
        ("s_rho", [-0.9, -0.5, -0.1], {"positive": "up"}),
        ("lev", [5, 50, 500], {"units": "dbar"}),
        ("layer", [1, 2, 3], {}),
    ],
)
def test_levels_that_are_no_depths(tmp_path, name, values, attrs):
    path = netcdf(tmp_path / "v.nc", LAYERS, **{name: (values, attrs)})
    with pytest.raises(hrf.InputError, match=f"{name}.*fixed depths"):
        hrf.sea_floor(FRAME, path, FLOOR)


def test_levels_without_units_are_reported(tmp_path):
    path = netcdf(tmp_path / "v.nc", LAYERS, lev=([0, 50, 100], {}))
    with pytest.warns(hrf.HabitatWarning, match="taken as metres"):
        np.testing.assert_allclose(hrf.sea_floor(FRAME, path, FLOOR), VALUES, 1e-6)


def test_a_bottom_variable_is_averaged_over_time(tmp_path):
    axes = {"time": pd.date_range("2020-01-01", periods=3), "lat": FRAME.y, "lon": FRAME.x}
    xr.DataArray(LAYERS, axes, name="bottomT").to_netcdf(tmp_path / "v.nc")
    floor = FLOOR.where(~HOLE, -5)
    np.testing.assert_allclose(hrf.sea_floor(FRAME, tmp_path / "v.nc", floor), HOLED, 1e-6)
    np.testing.assert_allclose(read(tmp_path / "v.nc"), VALUES, 1e-6)
    with pytest.raises(hrf.InputError, match="blend categories"):
        read(tmp_path / "v.nc", categorical=True)
    with pytest.warns(hrf.HabitatWarning, match="sst has no depths"):
        hrf.sea_floor(FRAME, xr.DataArray(LAYERS, axes, name="sst"), floor)
