"""Distance to the shore on one core, beside two pixel transforms.

They need a plane, and land inside the frame, so the frame is projected and the land clipped.
Our time includes preparing the segments; theirs leaves out rasterising.
"""

import dask
import edt
import geopandas as gpd
import numpy as np
from rasterio.features import rasterize
from scipy.ndimage import distance_transform_edt

import habitatrf as hrf
from benchmarks.measure import Race, timed
from benchmarks.workload import Workload
from habitatrf.tasks import Job, run_jobs

_PLANE = "+proj=aeqd +lon_0=-88 +lat_0=27 +datum=NAD83"
_BOUNDS = (-1_008_000, -403_200, 1_008_000, 403_200)
_EVERY = 16


def race(workload: Workload) -> Race:
    cell = (_BOUNDS[2] - _BOUNDS[0]) / workload.stack.sizes["x"]
    frame = hrf.Frame.from_bounds(_BOUNDS, cell, crs=_PLANE)
    land = gpd.read_file(workload.folder / "data" / "land.gpkg").to_crs(_PLANE).clip(_BOUNDS)
    water = rasterize(land.geometry, frame.shape, transform=frame.transform, all_touched=True) == 0
    hrf.distance_to(frame, land)[0, 0].compute()  # compile
    with timed() as ours, dask.config.set(num_workers=1):
        our_distances = _thinned(hrf.distance_to(frame, land).data)
    peers, per_cell = {}, 1e9 / frame.size
    for name, transform in (("scipy", distance_transform_edt), ("edt", edt.edt)):
        with timed() as timing:
            pixels = transform(water)
        error = np.abs(pixels[::_EVERY, ::_EVERY] * cell - our_distances).max()
        assert error < cell, f"{name} differs by {error:.0f} m"
        peers[name] = timing.seconds * per_cell
        del pixels
    return Race("Distance on one core", "ns a cell", ours.seconds * per_cell, peers)


def _thinned(distances: dask.array.Array) -> np.ndarray:
    """Compute every cell, and keep a lattice of them."""
    blocks, kept = list(np.ndindex(distances.numblocks)), {}
    jobs = [
        Job(lambda chunk: chunk[::_EVERY, ::_EVERY].copy(), [(distances.name, *block)])
        for block in blocks
    ]
    run_jobs(jobs, [distances], lambda job, part: kept.update({blocks[job]: part}), description="")
    rows, columns = map(range, distances.numblocks)
    return np.block([[kept[row, column] for column in columns] for row in rows])
