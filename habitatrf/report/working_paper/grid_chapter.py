"""What an index's grid adds to its page: maps, regions and the centre of gravity."""

from pathlib import Path

from habitatrf.indices.index_fit import IndexFit
from habitatrf.io.tabular.table_files import write_table
from habitatrf.report.figures import grid_plots
from habitatrf.report.figures.style import new_axes
from habitatrf.report.page import Block, Chapter, Gallery, Picture, Table


def write_grid(fit: IndexFit, folder: Path) -> list[Chapter]:
    if fit.maps is None:
        return []
    about = [name for name in fit.maps if name not in ("year", "density")]
    by_year = fit.maps.pivot(index=about, columns="year", values="density").add_prefix("density_")
    write_table(by_year.reset_index(), folder / "density.csv")
    blocks: list[Block] = []
    if fit.places and (centres := fit.centre_of_gravity) is not None:
        write_table(centres, folder / "centre_of_gravity.csv")
        maps = grid_plots.plot_yearly_maps(fit.maps, fit.places)
        charts = [
            Picture.saved(
                grid_plots.plot_centre(centres, axis, fit.places, new_axes()),
                folder / f"centre_{axis}.png",
                f"The centre of gravity, {way}, with two standard errors each way.",
            )
            for axis, way in (("x", "west to east"), ("y", "south to north"))
        ]
        caption = "Each year's density, per unit of effort."
        blocks += [Picture.saved(maps, folder / "maps.png", caption), Gallery(charts)]
    if fit.regions is not None:
        write_table(fit.regions, folder / "regions.csv")
        chart = grid_plots.plot_regions(fit.regions, new_axes(9.5, 4))
        caption = f"The largest regions' totals, with {fit.level:.0%} intervals."
        blocks.append(Picture.saved(chart, folder / "regions.png", caption))
        blocks.append(Table(fit.regions, "Totals by region", folded=True))
    return [Chapter("Over the area", blocks)] if blocks else []
