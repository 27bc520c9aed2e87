"""Fitting all the forests as one dask graph, keeping each as it is finished."""

import hashlib
import uuid
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from dask.delayed import Delayed

from habitatrf import __version__
from habitatrf.errors import InputError
from habitatrf.forest.categories import presence_rates
from habitatrf.forest.growing import Training
from habitatrf.forest.member import Forest, with_rates
from habitatrf.forest.trees import Trees
from habitatrf.io.store.arrays import read_arrays, write_arrays
from habitatrf.tasks import Job, run_jobs, share

_TREES_PER_JOB = 25


@dataclass(frozen=True)
class Plan:
    """Everything that decides the trees."""

    values: np.ndarray  # float32, with a level's number for each category
    presence: np.ndarray
    folds: np.ndarray
    n_levels: dict[int, int]
    n_forests: int
    n_trees: int
    max_features: int
    max_per_class: int | None
    seed: int
    grower: str
    min_leaf: int = 1

    def rates(self, forest: int) -> dict[int, np.ndarray]:
        rows = self.folds != forest
        return {
            column: presence_rates(
                self.values[rows, column].astype(int), self.presence[rows], count
            )
            for column, count in self.n_levels.items()
        }

    def training(self, forest: int) -> Training:
        rows = self.folds != forest
        values = with_rates(self.values[rows], self.rates(forest))
        return Training(
            values,
            self.presence[rows],
            self.max_features,
            self.max_per_class,
            (self.seed, forest),
            self.grower,
            self.min_leaf,
        )

    def fingerprint(self) -> str:
        digest = hashlib.sha256(__version__.encode())
        for value in vars(self).values():
            digest.update(
                value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
            )
        return digest.hexdigest()[:20]


def fit_forests(plan: Plan, workers: int | None, checkpoint: Path | None) -> list[Forest]:
    """With a `checkpoint` folder, forests that an earlier call finished are not grown again."""
    prefix = plan.fingerprint()
    files = [
        checkpoint and checkpoint / f"{prefix}-{number}.npz" for number in range(plan.n_forests)
    ]
    grown = {number: trees for number, file in enumerate(files) if (trees := _kept(file, plan))}
    batches = [
        range(plan.n_trees)[start:][:_TREES_PER_JOB]
        for start in range(0, plan.n_trees, _TREES_PER_JOB)
    ]
    shared = share(plan)
    sources, jobs, owners = [shared], [], []
    for number in sorted(set(range(plan.n_forests)) - set(grown)):
        key = f"training-{uuid.uuid4().hex}"
        sources.append(Delayed(key, {key: (partial(Plan.training, forest=number), shared.key)}))
        jobs += [Job(partial(Training.grow, trees=batch), [key]) for batch in batches]
        owners += [(number, batch) for batch in batches]
    parts: dict[int, dict[range, Trees]] = {}

    def receive(job: int, trees: Trees) -> None:
        number, batch = owners[job]
        parts.setdefault(number, {})[batch] = trees
        if len(parts[number]) == len(batches):
            finished = parts.pop(number)
            grown[number] = Trees.join([finished[batch] for batch in batches])
            if file := files[number]:
                write_arrays(file, vars(grown[number]))

    run_jobs(jobs, sources, receive, description="Growing the forests", workers=workers)
    return [Forest(grown[number], plan.rates(number)) for number in range(plan.n_forests)]


def _kept(file: Path | None, plan: Plan) -> Trees | None:
    if file is None or not file.exists():
        return None
    try:
        trees = Trees(**read_arrays(file, ["thresholds", "codes"]))
    except InputError:
        return None
    return trees if trees.is_whole(plan.n_trees, plan.values.shape[1]) else None
