"""Run the whole job, then each kernel beside its peers: `python -m benchmarks.peers`."""

import json
import shutil
from pathlib import Path

from benchmarks import distance, fitting, prediction
from benchmarks.measure import hardware, run_apart
from benchmarks.workload import Workload

_INSIGHT = ("insight", "extrapolation", "flagging", "report")


def whole_job(workload: Workload) -> str:
    results = workload.study.parent / "results"
    shutil.rmtree(results, ignore_errors=True)
    seconds, gigabytes = run_apart("-m", "habitatrf", "run", workload.study)
    stages, page = _seconds_by_stage(results), (results / "report.html").stat().st_size
    # The prediction computes the extrapolation map too, so it is timed again without.
    (results / "probability.tif").unlink()
    run_apart("-m", "habitatrf", "predict", workload.study)
    alone = _seconds_by_stage(results)["predict"]
    extra = sum(stages[name] for name in _INSIGHT) + max(stages["predict"] - alone, 0)
    return (
        f"The whole job: {seconds:.0f} s, {gigabytes:.2f} GB at its peak. By stage: {stages}\n"
        f"Insight and the report add {extra:.0f} s, or {extra / (seconds - extra):.1%} (the "
        f"prediction alone takes {alone:.0f} s); report.html is "
        f"{page / 1e6:.1f} MB"
    )


def _seconds_by_stage(results: Path) -> dict[str, float]:
    return json.loads((results / "summary.json").read_text(encoding="utf-8"))["seconds"]


def main(arguments: list[str] | None = None) -> None:
    workload = Workload.from_arguments(__doc__, arguments)
    print(hardware(), whole_job(workload), sep="\n", flush=True)
    fit, trees = fitting.race(workload)
    print(fit, *prediction.race(workload, trees), distance.race(workload), sep="\n")


if __name__ == "__main__":
    main()
