"""A study's covariates and domain, as lazy layers."""

from collections.abc import Mapping
from typing import Any

import dask.array as da
import geopandas as gpd
import numpy as np
import xarray as xr

from habitatrf.covariates.distance import distance_to, distance_to_features
from habitatrf.covariates.interior import inside_polygons
from habitatrf.covariates.resample import resample
from habitatrf.covariates.sea_floor import sea_floor
from habitatrf.errors import InputError
from habitatrf.frame import Frame
from habitatrf.study.settings.covariate_settings import Covariate
from habitatrf.study.settings.frame_settings import GridSource
from habitatrf.study.settings.study_file import Domain


def build_layers(
    frame: Frame, covariates: Mapping[str, Covariate], structures: gpd.GeoDataFrame | None = None
) -> dict[str, xr.DataArray]:
    layers: dict[str, xr.DataArray] = {}
    for name in sorted(covariates, key=lambda name: bool(covariates[name].ocean)):
        layers[name] = build_layer(frame, name, covariates[name], layers, structures)
    return {name: layers[name] for name in covariates}


def build_layer(
    frame: Frame,
    name: str,
    covariate: Covariate,
    others: Mapping[str, xr.DataArray],
    structures: gpd.GeoDataFrame | None = None,
) -> xr.DataArray:
    try:
        if covariate.structures:
            sizes = None if "all" in covariate.structures else {"size": covariate.structures}
            layer = distance_to(frame, structures, where=sizes)
        else:
            layer = _layer(frame, covariate, others)
    except InputError as error:
        raise InputError(f"covariates.{name}: {error}") from None
    return layer.rename(name).assign_attrs({"units": covariate.units} if covariate.units else {})


def _layer(frame: Frame, covariate: Covariate, others: Mapping[str, xr.DataArray]) -> xr.DataArray:
    if covariate.distance_to:
        features = [source.read() for source in covariate.distance_to]
        return distance_to_features(frame, features, covariate.inside)
    if covariate.ocean:
        return sea_floor(
            frame,
            covariate.ocean,
            others[covariate.depth],
            variable=None if covariate.variable is None else str(covariate.variable),
            fill_gaps=covariate.fill_gaps,
            crs=covariate.crs,
            nodata=covariate.nodata,
        )
    layer = resample(
        frame,
        _gridded(covariate),
        variable=covariate.variable,
        method=covariate.method or _exact_method(frame, covariate.table),
        categorical=covariate.categorical,
        fill_gaps=covariate.fill_gaps,
        crs=covariate.crs,
        nodata=covariate.nodata,
    )
    return layer.copy(data=-layer.data) if covariate.elevation else layer


def _gridded(covariate: Covariate) -> Any:
    if not (covariate.table and covariate.column):
        return covariate.raster
    return covariate.table.grid.layer(covariate.column, categorical=covariate.categorical)


def _exact_method(frame: Frame, table: GridSource | None) -> str | None:
    return "nearest" if table and table.grid.frame.transform == frame.transform else None


def build_domain(frame: Frame, domain: Domain, layers: Mapping[str, xr.DataArray]) -> xr.DataArray:
    """1 where the model is to predict, else 0."""
    inside = da.full(frame.shape, not domain.within, chunks=frame.chunks)
    for source in domain.within:
        inside = inside | inside_polygons(frame, source.read())
    if domain.table:
        listed = resample(frame, domain.table.grid.listed(), method="nearest")
        inside = inside & (listed.data > 0)
    for source in domain.outside:
        inside = inside & ~inside_polygons(frame, source.read())
    for name, (lowest, highest) in domain.ranges.items():
        inside = inside & (layers[name].data >= lowest) & (layers[name].data <= highest)
    return frame.wrap(inside.astype(np.uint8), long_name="1 where the model predicts")
