"""The names and colours of a class map, and the side files that carry them to a GIS."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import xarray as xr

from habitatrf.io.files import write_text


@dataclass(frozen=True)
class Legend:
    names: dict[int, str]
    colours: dict[int, str]  # "#rrggbb"

    @classmethod
    def of(cls, layer: xr.DataArray) -> "Legend | None":
        if "class_names" not in layer.attrs or layer.dtype not in ("uint8", "uint16"):
            return None
        codes = [int(code) for code in layer.attrs["class_codes"]]
        names, colours = layer.attrs["class_names"], layer.attrs["class_colours"]
        return cls(dict(zip(codes, names, strict=True)), dict(zip(codes, colours, strict=True)))

    def attrs(self) -> dict[str, Any]:
        return {
            "class_codes": list(self.names),
            "class_names": list(self.names.values()),
            "class_colours": list(self.colours.values()),
            "_FillValue": 0,
        }

    def colour_table(self) -> dict[int, tuple[int, ...]]:
        opaque = {code: (*bytes.fromhex(colour[1:]), 255) for code, colour in self.colours.items()}
        return {0: (0, 0, 0, 0), **opaque}


def write_sidecars(geotiff: Path, legend: Legend | None) -> None:
    """Replace whatever described an earlier file of this name: statistics, overviews, names."""
    auxiliary = geotiff.with_name(geotiff.name + ".aux.xml")
    auxiliary.unlink(missing_ok=True)
    geotiff.with_name(geotiff.name + ".ovr").unlink(missing_ok=True)
    if legend:
        _write_xml(auxiliary, _gdal_categories(legend))
        _write_xml(geotiff.with_suffix(".qml"), _qgis_style(legend))


def _gdal_categories(legend: Legend) -> Element:
    root = Element("PAMDataset")
    names = SubElement(SubElement(root, "PAMRasterBand", band="1"), "CategoryNames")
    for code in range(max(legend.names) + 1):
        SubElement(names, "Category").text = legend.names.get(code, "")
    return root


def _qgis_style(legend: Legend) -> Element:
    root = Element("qgis", version="3.22", styleCategories="Symbology")
    renderer = SubElement(
        SubElement(root, "pipe"), "rasterrenderer", type="paletted", band="1", opacity="1"
    )
    palette = SubElement(renderer, "colorPalette")
    for code, name in legend.names.items():
        SubElement(
            palette,
            "paletteEntry",
            value=str(code),
            color=legend.colours[code],
            alpha="255",
            label=name,
        )
    return root


def _write_xml(path: Path, root: Element) -> None:
    indent(root)
    # XML has no way to write control characters.
    write_text(path, re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", tostring(root, "unicode")) + "\n")
