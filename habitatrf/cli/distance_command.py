"""habitatrf distance"""

from pathlib import Path
from typing import Annotated, Any

import typer

from habitatrf.cli.flags import with_flags
from habitatrf.cli.session import Scheduler, Workers, say, session
from habitatrf.errors import InputError
from habitatrf.study.settings.loading import checked
from habitatrf.study.settings.sources import Features


@with_flags(Features)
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
        Path | None, typer.Option(metavar="FILE", help="Take the frame from this raster.")
    ] = None,
    inside: Annotated[str, typer.Option(help="Within polygons: zero, edge or signed.")] = "zero",
    around: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Go through water, around this land.")
    ] = None,
    source_crs: Annotated[
        str | None, typer.Option(help="The sources' CRS, if they omit it.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    *,
    given: dict[str, Any],
) -> None:
    with session(workers, scheduler):
        from habitatrf.covariates.distance import distance_to_features
        from habitatrf.frame import Frame
        from habitatrf.io.raster.geotiff import write_geotiff

        if like and not (bounds or resolution):
            frame = Frame.like(like)
        elif bounds and resolution and not like:
            frame = Frame.from_bounds(bounds, resolution, crs=crs)
        else:
            raise InputError("Give either --bounds and --resolution, or --like.")
        if out.resolve() in [path.resolve() for path in (*sources, like, *(around or ())) if path]:
            raise InputError(f"--out {out} is also an input. Choose another name.")
        features = [
            checked(Features, given | {"path": source, "crs": source_crs}).read()
            for source in sources
        ]
        land = [Features(path=path).read() for path in around or ()]
        write_geotiff(distance_to_features(frame, features, inside, land), out)
        say(
            f"Wrote {out}: metres to the nearest of {sum(map(len, features)):,} features, on "
            f"{frame}."
        )
