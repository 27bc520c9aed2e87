"""Which of a study's samples stay together in a fold."""

import geopandas as gpd
import numpy as np
import pandas as pd

from habitatrf.errors import InputError, note
from habitatrf.models.folds import check_folds, deal_folds, spatial_blocks
from habitatrf.study.stage import Run


def fold_groups(run: Run, samples: pd.DataFrame) -> tuple[np.ndarray, int]:
    """A number shared by the rows that must stay in one fold, and how many folds there are."""
    forest, frame = run.study.forest, run.frame
    if forest.folds == "dataset":
        groups, names = pd.factorize(samples["dataset"])
        if len(names) < 2:
            raise InputError('forest.folds = "dataset" needs two data sets or more.')
        if len(names) < forest.n_forests:
            note(f"With a fold for each data set there are {len(names)} forests.")
        return groups, min(len(names), forest.n_forests)
    if forest.folds == "random":
        return pd.factorize(samples["cell"])[0], forest.n_forests
    centres = gpd.GeoSeries.from_xy(*frame.centres(samples["cell"]), crs=frame.crs)
    groups = spatial_blocks(centres, forest.block_km)
    if groups.max() + 1 < forest.n_forests:
        raise InputError(
            f"The samples lie in {groups.max() + 1} blocks of {forest.block_km:g} km, too few for "
            f"{forest.n_forests} folds. Lower forest.block_km or forest.n_forests."
        )
    return groups, forest.n_forests


def rehearse_folds(run: Run, samples: pd.DataFrame) -> None:
    """Deal the folds before any work is done, to explain those that would lack a class."""
    groups, n_folds = fold_groups(run, samples)
    presence = (samples["response"] > 0).to_numpy()
    folds = deal_folds(presence, groups, n_folds, np.random.default_rng(run.study.seed))
    check_folds(folds, presence, n_folds)
