"""Each kernel beside its peers: `python -m benchmarks.peers`."""

from benchmarks import distance, fitting, prediction
from benchmarks.measure import hardware
from benchmarks.workload import Workload


def main(arguments: list[str] | None = None) -> None:
    workload = Workload.from_arguments(__doc__, arguments)
    print(hardware(), flush=True)
    fit, trees = fitting.race(workload)
    print(fit, *prediction.race(workload, trees), distance.race(workload), sep="\n")


if __name__ == "__main__":
    main()
