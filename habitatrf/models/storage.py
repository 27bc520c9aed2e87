"""A fitted ensemble as a folder: model.json, held_out.npz and one .npz for each forest."""

from pathlib import Path
from typing import Any

import numpy as np

from habitatrf import __version__
from habitatrf.errors import InputError
from habitatrf.forest.member import Forest
from habitatrf.forest.trees import Trees
from habitatrf.io.files import (
    existing,
    read_json,
    replacing,
    require_replaceable,
    require_version,
    write_json,
)
from habitatrf.io.store.arrays import read_arrays, write_arrays

FORMAT_VERSION = 1
_HELD_OUT = ("oof_probability", "folds", "presence")
_PARAMETERS = ("n_forests", "n_trees", "max_features", "max_per_class", "categorical", "grower")


def save(model: Any, folder: Path) -> None:
    require_replaceable(folder, "model.json", "a saved model")
    parameters = {name: getattr(model, name) for name in _PARAMETERS}
    seed = model.random_state
    parameters["random_state"] = seed if isinstance(seed, int | np.integer) else None
    description = {
        "format_version": FORMAT_VERSION,
        "habitatrf": __version__,
        "parameters": parameters,
        "n_forests": len(model.forests_),
        "n_trees": model.n_trees_,
        "n_covariates": model.n_features_in_,
        "covariates": getattr(model, "feature_names_in_", None),
        "classes": model.classes_,
        "levels": model.levels_,
    }
    with replacing(folder) as temporary:
        for number, forest in enumerate(model.forests_):
            rates = {f"rates_{column}": values for column, values in forest.rates.items()}
            write_arrays(temporary / f"forest_{number + 1}.npz", vars(forest.trees) | rates)
        write_arrays(
            temporary / "held_out.npz", {name: getattr(model, f"{name}_") for name in _HELD_OUT}
        )
        write_json(temporary / "model.json", description)


def load(folder: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The constructor's arguments and the fitted attributes, checked to be safe for kernels."""
    path = existing(folder) / "model.json"
    if not path.exists():
        raise InputError(f"{folder} is not a saved model: it has no model.json.")
    description = read_json(path)
    try:
        require_version(path, description["format_version"], FORMAT_VERSION)
        parameters = {
            name: description["parameters"][name] for name in (*_PARAMETERS, "random_state")
        }
        return parameters, _fitted(path.parent, description)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Restore it, or fit again.") from None


def _fitted(folder: Path, description: dict[str, Any]) -> dict[str, Any]:
    n_covariates, names = int(description["n_covariates"]), description["covariates"]
    levels = {int(column): list(found) for column, found in description["levels"].items()}
    if (names is not None and len(names) != n_covariates) or not set(levels) <= set(
        range(n_covariates)
    ):
        raise ValueError("its covariates do not add up")
    if (
        description["n_forests"] < 1
        or description["n_trees"] < 1
        or len(description["classes"]) != 2
    ):
        raise ValueError("it has no trees or classes")
    held_out = read_arrays(folder / "held_out.npz", _HELD_OUT)
    return {
        "forests_": [
            _forest(
                folder / f"forest_{number + 1}.npz", description["n_trees"], n_covariates, levels
            )
            for number in range(description["n_forests"])
        ],
        "n_trees_": description["n_trees"],
        "n_features_in_": n_covariates,
        "classes_": np.array(description["classes"]),
        "levels_": levels,
        **({} if names is None else {"feature_names_in_": np.array(names, dtype=object)}),
        **{f"{name}_": values for name, values in held_out.items()},
    }


def _forest(path: Path, n_trees: int, n_covariates: int, levels: dict[int, list[Any]]) -> Forest:
    arrays = read_arrays(path, ["thresholds", "codes", *(f"rates_{column}" for column in levels)])
    trees = Trees(arrays["thresholds"], arrays["codes"])
    rates = {column: arrays[f"rates_{column}"].astype(np.float32) for column in levels}
    rates_fit = all(
        values.shape == (len(levels[column]) + 1,) and np.isfinite(values).all()
        for column, values in rates.items()
    )
    if not (rates_fit and trees.is_whole(n_trees, n_covariates)):
        raise InputError(f"{path} does not match model.json. Restore the model, or fit again.")
    return Forest(trees, rates)
