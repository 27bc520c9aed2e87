"""habitatrf distance"""

from pathlib import Path
from typing import Annotated

import typer

from habitatrf.cli.flags import with_table_options
from habitatrf.cli.session import Filters, Scheduler, Workers, parse_filters, say, session
from habitatrf.errors import InputError
from habitatrf.tables.table_options import TableOptions

app = typer.Typer()


@app.command()
@with_table_options
def distance(
    sources: Annotated[
        list[Path], typer.Argument(help="Vector files, tables of points or raster masks.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The GeoTIFF to write.")],
    bounds: Annotated[
        tuple[float, float, float, float] | None,
        typer.Option(metavar="W S E N", help="The frame's edges."),
    ] = None,
    resolution: Annotated[str | None, typer.Option(help='Such as "3s", "1min" or "90m".')] = None,
    crs: Annotated[str, typer.Option(help="The frame's CRS.")] = "EPSG:4326",
    like: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Take the frame from this GeoTIFF.")
    ] = None,
    inside: Annotated[str, typer.Option(help="Within polygons: zero, edge or signed.")] = "zero",
    where: Filters = None,
    where_not: Filters = None,
    above: Annotated[
        float | None, typer.Option(help="Use a raster's cells above this value.")
    ] = None,
    below: Annotated[
        float | None, typer.Option(help="Use a raster's cells below this value.")
    ] = None,
    source_crs: Annotated[
        str | None, typer.Option(help="The sources' CRS, if they omit it.")
    ] = None,
    layer: Annotated[str | None, typer.Option(help="The layer of a GeoPackage.")] = None,
    x: Annotated[str | None, typer.Option(help="A table's longitude column.")] = None,
    y: Annotated[str | None, typer.Option(help="A table's latitude column.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    *,
    table_options: TableOptions,
) -> None:
    """Map the distance in metres to the nearest feature."""
    with session(workers, scheduler):
        from habitatrf.covariates.distance import distance_to_features
        from habitatrf.frame import Frame
        from habitatrf.io.raster.geotiff import open_geotiff, write_geotiff
        from habitatrf.io.vector.features import read_features

        if like and not (bounds or resolution):
            frame = Frame.of(open_geotiff(like))
        elif bounds and resolution and not like:
            frame = Frame.from_bounds(bounds, resolution, crs=crs)
        else:
            raise InputError("Give either --bounds and --resolution, or --like.")
        if out.resolve() in [path.resolve() for path in (*sources, like) if path]:
            raise InputError(f"--out {out} is also an input. Choose another name.")
        features = [
            read_features(
                source,
                where=parse_filters(where),
                where_not=parse_filters(where_not),
                above=above,
                below=below,
                crs=source_crs,
                layer=layer,
                x=x,
                y=y,
                **table_options,
            )
            for source in sources
        ]
        write_geotiff(distance_to_features(frame, features, inside), out)
        say(
            f"Wrote {out}: metres to the nearest of {sum(map(len, features)):,} features, on "
            f"{frame}."
        )
