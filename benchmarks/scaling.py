"""Ten times the cells, the samples and the segments: `python -m benchmarks.scaling`."""

import shutil
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

from benchmarks.measure import hardware, run_apart
from benchmarks.workload import TINY, Workload
from habitatrf.demo.seascape import BOUNDS
from habitatrf.demo.writer import DemoSize, write_demo

_SEGMENTS_PER_LINE = 100


def whole_run(folder: Path, size: DemoSize) -> str:
    study = write_demo(folder, size)
    seconds, gigabytes = run_apart("-m", "habitatrf", "run", study)
    shutil.rmtree(folder)
    return f"{size}: {seconds:.0f} s, {gigabytes:.2f} GB"


def distance_run(folder: Path, resolution: str, segments: int) -> str:
    """To simulated pipelines: random walks, in steps of about 300 m, all over the frame."""
    random, lines = np.random.default_rng(0), segments // _SEGMENTS_PER_LINE
    headings = random.normal(0, 0.3, (lines, _SEGMENTS_PER_LINE + 1)).cumsum(axis=1)
    headings += random.uniform(0, 2 * np.pi, (lines, 1))
    walks = 0.003 * np.stack([np.cos(headings), np.sin(headings)], axis=-1).cumsum(axis=1)
    starts = random.uniform(BOUNDS[:2], BOUNDS[2:], (lines, 1, 2))
    folder.mkdir(parents=True, exist_ok=True)
    gpd.GeoSeries(shapely.linestrings(starts + walks), crs=4326).to_file(folder / "lines.gpkg")
    frame = ["--bounds", *BOUNDS, "--resolution", resolution, "--out", folder / "distance.tif"]
    seconds, gigabytes = run_apart("-m", "habitatrf", "distance", folder / "lines.gpkg", *frame)
    shutil.rmtree(folder)
    return f"Distance at {resolution} to {segments:,} segments: {seconds:.0f} s, {gigabytes:.2f} GB"


def main(arguments: list[str] | None = None) -> None:
    workload = Workload.from_arguments(__doc__, arguments)
    folder, size = workload.folder / "scaling", workload.size
    print(hardware())
    if size == TINY:
        print(distance_run(folder, size.resolution, 1000))
        return
    base = replace(size, resolution="9.5s", trees=100)
    for case in (base, replace(base, resolution="3s"), replace(base, samples=10 * base.samples)):
        print(whole_run(folder, case), flush=True)
    for segments in (200_000, 2_000_000):
        print(distance_run(folder, size.resolution, segments), flush=True)


if __name__ == "__main__":
    main()
