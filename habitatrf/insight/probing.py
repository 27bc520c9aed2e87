"""What importance and effects share: asking each forest about altered rows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from habitatrf.forest.member import Member
from habitatrf.models.protocol import HabitatModel
from habitatrf.tasks import Job, run_jobs, share

MAX_ROWS = 1000

# Given a forest, its number and the encoded rows.
Probe = Callable[[Member, int, np.ndarray], Any]


def at_most(count: int, rows: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return rows if len(rows) <= count else random.choice(rows, count, replace=False)


def probe_forests(
    probe: Probe, model: HabitatModel, values: np.ndarray, description: str
) -> list[Any]:
    """The probe's answer for each forest, on local threads or on the active cluster."""
    shared_probe, rows = share(probe), share(values)
    forests = [share(forest) for forest in model.members]
    jobs = [
        Job(partial(_apply, number), [shared_probe.key, forest.key, rows.key])
        for number, forest in enumerate(forests)
    ]
    answers: list[Any] = [None] * len(jobs)
    run_jobs(jobs, [shared_probe, rows, *forests], answers.__setitem__, description=description)
    return answers


def spread_over_forests(by_forest: np.ndarray, name: str) -> dict[str, np.ndarray]:
    """Columns of the mean, the sample standard deviation and the range of rows of values."""
    several = len(by_forest) > 1
    return {
        name: by_forest.mean(axis=0),
        "sd": by_forest.std(axis=0, ddof=1) if several else np.full(by_forest.shape[1], np.nan),
        "lowest": by_forest.min(axis=0),
        "highest": by_forest.max(axis=0),
    }


def _apply(number: int, probe: Probe, forest: Member, values: np.ndarray) -> Any:
    return probe(forest, number, values)
