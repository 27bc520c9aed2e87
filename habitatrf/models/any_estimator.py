"""Predicting a chunk of a map with any scikit-learn estimator, cell by cell."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from habitatrf.errors import InputError

_CELLS_AT_ONCE = 1 << 16


def map_names(estimator: Any) -> list[str]:
    classes = getattr(estimator, "classes_", None)
    if classes is None or not hasattr(estimator, "predict_proba"):
        return ["prediction"]
    return ["probability"] if len(classes) == 2 else [f"probability_{name}" for name in classes]


def predict_cells(
    estimator: Any,
    settings: Sequence[dict[str, Any]],
    layers: dict[str, np.ndarray],
    valid: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the mean over the `settings` of the conditions to the valid cells of the maps."""
    rows, columns = np.nonzero(valid)
    for start in range(0, len(rows), _CELLS_AT_ONCE):
        cells = rows[start : start + _CELLS_AT_ONCE], columns[start : start + _CELLS_AT_ONCE]
        values = {name: layer[cells] for name, layer in layers.items()}
        tables = (pd.DataFrame(values | own)[estimator.feature_names_in_] for own in settings)
        out[:, *cells] = sum(_predict(estimator, table) for table in tables) / len(settings)


def _predict(estimator: Any, table: pd.DataFrame) -> np.ndarray:
    names = map_names(estimator)
    if names == ["prediction"]:
        predicted = np.asarray(estimator.predict(table))
    else:
        predicted = np.asarray(estimator.predict_proba(table))[..., -len(names) :]
    if predicted.size != len(table) * len(names) or predicted.dtype.kind not in "biuf":
        raise InputError(
            f"{type(estimator).__name__} must predict one number for a cell. Fit it to a single "
            "column of numbers."
        )
    return predicted.reshape(len(table), -1).T
