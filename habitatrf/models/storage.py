"""A fitted model as a folder: model.json, which names its kind, and .npz files of arrays."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from habitatrf import __version__
from habitatrf.errors import InputError
from habitatrf.io.files import (
    existing,
    read_json,
    replacing,
    require_replaceable,
    require_version,
    write_json,
)
from habitatrf.io.store.arrays import read_arrays, write_arrays

FORMAT_VERSION = 2

# Entries for model.json, and the arrays of each .npz by its stem.
Contents = tuple[dict[str, Any], dict[str, Mapping[str, np.ndarray]]]


def save(model: Any, folder: Path) -> None:
    require_replaceable(folder, "model.json", "a saved model")
    parameters, (entries, files) = model.get_params(), model._stored()
    del parameters["n_jobs"]
    if not isinstance(model.random_state, int | np.integer):
        parameters["random_state"] = None
    description = {
        "format_version": FORMAT_VERSION,
        "habitatrf": __version__,
        "kind": model.kind,
        "parameters": parameters,
        "n_covariates": model.n_features_in_,
        "covariates": getattr(model, "feature_names_in_", None),
        "levels": model.levels_,
    }
    with replacing(folder) as temporary:
        for stem, arrays in files.items():
            write_arrays(temporary / f"{stem}.npz", arrays)
        write_json(temporary / "model.json", description | entries)


def load(folder: Path, classes: Sequence[Any]) -> Any:
    """The model in `folder`, which must be of the kind of one of `classes`."""
    path = existing(folder) / "model.json"
    if not path.exists():
        raise InputError(f"{folder} is not a saved model: it has no model.json.")
    description, kinds = read_json(path), {own.kind: own for own in classes}
    try:
        require_version(path, description["format_version"], FORMAT_VERSION)
        if (kind := description.get("kind", "presence")) not in kinds:
            raise InputError(
                f"{folder} holds a {kind} model, not one of {' or '.join(kinds)}. Open it with "
                "load_model, in the release that saved it or a later one."
            )
        model = kinds[kind]()
        for name, default in model.get_params().items():
            value = description["parameters"].get(name, default)
            was_tuple = isinstance(default, tuple) and isinstance(value, list)
            setattr(model, name, tuple(value) if was_tuple else value)
        _restore_columns(model, description)
        model._restore(description, path.parent)
        return model
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Restore it, or fit again.") from None


def read_members(
    folder: Path, stem: str, count: int, build: Callable[[dict[str, np.ndarray]], Any]
) -> list[Any]:
    if count < 1:
        raise ValueError("it has no members")
    members = []
    for path in (folder / f"{stem}_{number + 1}.npz" for number in range(count)):
        arrays = read_arrays(path)
        try:
            members.append(build(arrays))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{path} does not match model.json ({error}). Restore the model, or fit again."
            ) from None
    return members


def read_held_out(model: Any, folder: Path, names: Sequence[str]) -> None:
    for name, values in read_arrays(folder / "held_out.npz", names).items():
        setattr(model, f"{name}_", values)


def _restore_columns(model: Any, description: dict[str, Any]) -> None:
    model.n_features_in_ = count = int(description["n_covariates"])
    model.levels_ = {int(column): list(found) for column, found in description["levels"].items()}
    if description["covariates"] is not None:
        model.feature_names_in_ = np.array(description["covariates"], dtype=object)
    if len(model.covariates) != count or not set(model.levels_) <= set(range(count)):
        raise ValueError("its covariates do not add up")
