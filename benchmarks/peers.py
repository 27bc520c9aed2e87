"""Run the whole job, then each kernel beside its peers: `python -m benchmarks.peers`."""

import json
import shutil
from pathlib import Path

import numpy as np

import habitatrf as hrf
from benchmarks import distance, fitting, prediction
from benchmarks.measure import hardware, run_apart
from benchmarks.workload import Workload

_INSIGHT = ("insight", "extrapolation", "flagging", "report")


def whole_job(workload: Workload) -> str:
    results = workload.study.parent / "results"
    shutil.rmtree(results, ignore_errors=True)
    seconds, gigabytes = run_apart("-m", "habitatrf", "run", workload.study)
    stages, page = _seconds_by_stage(results), (results / "report.html").stat().st_size
    # The prediction computes the extrapolation map too, so it is timed with and without, in turn.
    turns = [
        [_predict_again(workload, stage) for stage in ("predict", "extrapolation")]
        for _ in range(2)
    ]
    alone, with_map = np.min(turns, axis=0)
    extra = sum(stages[name] for name in _INSIGHT) + max(with_map - alone, 0)
    return (
        f"The whole job: {seconds:.0f} s, {gigabytes:.2f} GB at its peak. By stage: {stages}\n"
        f"Insight and the report add {extra:.0f} s, or {extra / (seconds - extra):.1%} (the "
        f"prediction takes {with_map:.0f} s with their map, and {alone:.0f} s without); "
        "report.html is "
        f"{page / 1e6:.1f} MB"
    )


def _predict_again(workload: Workload, last_stage: str) -> float:
    results = workload.study.parent / "results"
    for name in ("probability.tif", "mess.tif"):
        (results / name).unlink(missing_ok=True)
    return hrf.run_study(workload.study, stage=last_stage).summary["seconds"]["predict"]


def _seconds_by_stage(results: Path) -> dict[str, float]:
    return json.loads((results / "summary.json").read_text(encoding="utf-8"))["seconds"]


def main(arguments: list[str] | None = None) -> None:
    workload = Workload.from_arguments(__doc__, arguments)
    print(hardware(), whole_job(workload), sep="\n", flush=True)
    fit, trees = fitting.race(workload)
    print(fit, *prediction.race(workload, trees), distance.race(workload), sep="\n")


if __name__ == "__main__":
    main()
