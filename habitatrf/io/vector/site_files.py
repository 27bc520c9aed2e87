"""Survey sites out: for a spreadsheet, for a GIS and for the boat's plotter."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import geopandas as gpd
import pandas as pd

from habitatrf.io.files import PathLike, write_text
from habitatrf.io.tabular.table_files import write_table
from habitatrf.io.vector.vectors import write_vectors

SITE_SUFFIXES = (".csv", ".gpkg", ".gpx")
_SYMBOLS = {"primary": "Flag, Red", "replacement": "Flag, Blue"}


def write_sites(sites: gpd.GeoDataFrame, stem: PathLike) -> None:
    """Write `stem`.csv, .gpkg and .gpx."""
    table, package, waypoints = (Path(stem).with_suffix(suffix) for suffix in SITE_SUFFIXES)
    write_table(pd.DataFrame(sites.drop(columns="geometry")), table)
    write_vectors(sites, package)
    write_text(waypoints, _gpx(sites))


def _gpx(sites: pd.DataFrame) -> str:
    root = Element(
        "gpx", version="1.1", creator="habitatrf", xmlns="http://www.topografix.com/GPX/1/1"
    )
    for site in sites.itertuples():
        point = SubElement(root, "wpt", lat=f"{site.latitude:.7f}", lon=f"{site.longitude:.7f}")
        texts = {
            "name": site.site,
            "cmt": site.stratum,
            "desc": f"{site.stratum}, {site.role} {site.order}",
            "sym": _SYMBOLS[site.role],
            "type": site.role,
        }
        for tag, text in texts.items():
            SubElement(point, tag).text = re.sub(r"[\x00-\x1f]", " ", text)  # not allowed in XML
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, "unicode")}\n'
