"""A QGIS project of a results folder, with every path relative to it."""

import re
from collections import defaultdict
from typing import Any

import geopandas as gpd

from habitatrf.io.files import replacing, write_text
from habitatrf.io.vector.vectors import write_vectors
from habitatrf.report.atlas.catalogue import POLYGONS, Catalogue, lies_within
from habitatrf.report.figures.basemap import COAST, LAND, land_on
from habitatrf.report.figures.extents import mapped_bounds
from habitatrf.report.page import template

PROJECT = "maps.qgs"
FEATURES = "maps_files"
_FIELD_WORK = "Sites and samples"


def write_project(catalogue: Catalogue) -> None:
    """Also the points and the land that it shows, in the maps' own CRS."""
    folder, frame = catalogue.folder, catalogue.frame
    features, layers = dict[str, gpd.GeoDataFrame](), list[dict[str, Any]]()
    for points in catalogue.points:
        name = "sites" if points.are_sites else "samples"
        name += f"_{len(features) + 1}" * bool(points.species)
        table = points.table.drop(columns="label")
        places = gpd.points_from_xy(table["x"], table["y"])
        features[name] = gpd.GeoDataFrame(table, geometry=places, crs=frame.crs)
        layers.append(
            {"kind": "points", "source": f"{FEATURES}/{name}.gpkg", "points": points}
            | {"title": points.title, "groups": (points.species, _FIELD_WORK)}
            | {"shown": points.are_sites}
        )
    first_maps = {own.species: own for own in reversed(catalogue.maps)}
    for own in catalogue.maps:
        place = {"groups": (own.species, own.group), "shown": own is first_maps[own.species]}
        source = own.path.relative_to(folder).as_posix()
        if own.path.stem == "strata" and lies_within(own.path.with_name(POLYGONS), folder):
            outlines = {"kind": "outlines", "source": source.removesuffix(".tif") + ".gpkg"}
            layers.append(outlines | place | {"title": "Outlines of the strata", "shown": False})
        layers.append(
            {"kind": "raster", "source": source, "title": own.label, "style": own.style} | place
        )
    if len(land := land_on(frame)):
        features["land"] = gpd.GeoDataFrame(geometry=land, crs=frame.crs)
        source = f"{FEATURES}/land.gpkg"
        layers.append({"kind": "land", "source": source, "title": "Land", "groups": ("", "")})
    with replacing(folder / FEATURES) as temporary:
        temporary.mkdir()
        for name, shapes in features.items():
            write_vectors(shapes, temporary / f"{name}.gpkg")
    tree: dict[str, dict[str, list[dict[str, Any]]]] = defaultdict(lambda: defaultdict(list))
    for number, layer in enumerate(layers, 1):
        species, group = layer["groups"]
        tree[species][group].append(layer)
        layer["id"] = f"habitatrf_layer_{number}"
    text = template("project.qgs").render(
        title=catalogue.title,
        crs=frame.crs,
        extent=mapped_bounds(catalogue.maps[0].path) or frame.bounds,
        layers=layers,
        tree=tree,
        opened=catalogue.maps[0].species,
        land=LAND,
        coast=COAST,
    )
    write_text(folder / PROJECT, re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", text))
