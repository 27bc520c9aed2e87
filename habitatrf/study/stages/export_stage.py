"""The stages that write, on request, what other programs cannot take from a run's own files."""

from habitatrf.io.files import replacing
from habitatrf.io.raster.geotiff import write_geotiffs
from habitatrf.io.tabular.table_files import read_own_table
from habitatrf.io.vector.polygons import outlines
from habitatrf.io.vector.vectors import write_vectors
from habitatrf.progress import progress_bar
from habitatrf.report.atlas.catalogue import LAYERS, POLYGONS
from habitatrf.report.chapters.strata_chapter import STRATA_MAP, STRATA_TABLE
from habitatrf.report.summary import Summary
from habitatrf.study.stage import Stage


class PolygonsStage(Stage):
    name = "polygons"
    needs = ("strata",)
    outputs = (POLYGONS,)

    def wanted(self) -> bool:
        return self.study.export.polygons

    def execute(self) -> Summary:
        folder = self.run.folder
        with progress_bar(f"Writing {POLYGONS}", None):
            strata = outlines(folder / STRATA_MAP, read_own_table(folder / STRATA_TABLE))
            write_vectors(strata, folder / POLYGONS)
        return Summary()


class SharedPolygonsStage(PolygonsStage):
    def wanted(self) -> bool:
        return super().wanted() and self.run.stages["strata"].wanted()


class LayersStage(Stage):
    name = "layers"
    needs = ("stack",)
    outputs = (LAYERS,)
    shared = True

    def wanted(self) -> bool:
        return self.study.export.layers

    def execute(self) -> Summary:
        with replacing(self.run.folder / LAYERS) as temporary:
            layers = self.run.stack().items()
            write_geotiffs({temporary / f"{name}.tif": layer for name, layer in layers})
        return Summary()
