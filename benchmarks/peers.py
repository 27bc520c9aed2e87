"""Run the whole job, then each kernel beside its peers: `python -m benchmarks.peers`."""

import json
import shutil

from benchmarks import distance, fitting, prediction
from benchmarks.measure import hardware, run_apart
from benchmarks.workload import Workload


def whole_job(workload: Workload) -> str:
    results = workload.study.parent / "results"
    shutil.rmtree(results, ignore_errors=True)
    seconds, gigabytes = run_apart("-m", "habitatrf", "run", workload.study)
    stages = json.loads((results / "summary.json").read_text(encoding="utf-8"))["seconds"]
    return f"The whole job: {seconds:.0f} s, {gigabytes:.2f} GB at its peak. By stage: {stages}"


def main(arguments: list[str] | None = None) -> None:
    workload = Workload.from_arguments(__doc__, arguments)
    print(hardware(), whole_job(workload), sep="\n", flush=True)
    fit, trees = fitting.race(workload)
    print(fit, *prediction.race(workload, trees), distance.race(workload), sep="\n")


if __name__ == "__main__":
    main()
