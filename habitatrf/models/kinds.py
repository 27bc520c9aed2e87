"""The kinds of model that can be saved and opened."""

from pathlib import Path

from habitatrf.io.files import PathLike
from habitatrf.models import storage
from habitatrf.models.density import DensityModel
from habitatrf.models.presence import EnsembleForest
from habitatrf.models.protocol import HabitatModel

KINDS: list[type[HabitatModel]] = [EnsembleForest, DensityModel]


def load_model(path: PathLike) -> HabitatModel:
    """Open a saved model, of whichever kind.

    Parameters
    ----------
    path : path
        The folder that the model's `save` wrote, or `model` in a study's results.

    Returns
    -------
    HabitatModel
        The fitted model, ready for `predict_map`.
    """
    return storage.load(Path(path), KINDS)
