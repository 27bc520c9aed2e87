"""Real indices beside mgcv's and a bootstrap: `python -m benchmarks.index_agreement`. Needs R."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import habitatrf as hrf
from benchmarks.index_samples import alaska_cod, mgcv, yellowtail
from benchmarks.measure import timed
from benchmarks.workload import Workload

BOOTSTRAPS = 600


def beside_mgcv(name: str, samples: pd.DataFrame, family: str, formula: str, folder: Path) -> None:
    """`samples` has a `catch`, a `depth`, an `effort` and a `group`. R takes the same formula."""
    offset = " + offset(log(effort))"
    with timed() as timing:
        ours = hrf.fit_index(samples, family=family, formula=f"catch ~ {formula}{offset}").table
    held = ours[["year"]].assign(depth=samples["depth"].mean(), effort=1)
    held["group"] = samples["group"][samples["catch"] > 0].iloc[0]
    catches = f"catch ~ {formula}{offset}"
    parts = {
        "tweedie": [(samples, "tweedie", catches)],
        "delta-gamma": [
            (samples, "presence", f"catch > 0 ~ {formula}"),
            (samples.query("catch > 0"), "positive", catches),
        ],
    }[family]
    index, variance, seconds = 1.0, 0.0, 0.0
    for rows, kind, text in parts:
        spent, link, se = mgcv(rows, "gam", kind, text, held, folder)
        index *= expit(link) if kind == "presence" else np.exp(link)
        variance += (se * (expit(-link) if kind == "presence" else 1)) ** 2
        seconds += spent
    print(
        f"{name}, {family}: years within {abs(ours['index'] / index - 1).max():.2%} of mgcv's, "
        f"CVs within {abs(ours['cv'] / np.sqrt(np.expm1(variance)) - 1).max():.1%}; "
        f"{timing.cpu_seconds:.1f} s of CPU against {seconds:.1f}",
        flush=True,
    )


def beside_bootstrap(stations: pd.DataFrame) -> None:
    """Each year's primary units are drawn again, and the published model is fitted to them."""
    positive = ["PROT", "STRAT", "SUBREGION_NR"]
    terms = {"positive_factors": positive, "factors": [*positive, "UNDERWATER_VISIBILITY", "MONTH"]}
    model = {"response": "NUM", "select": False, **terms}
    unit = ["YEAR", "PRIMARY_SAMPLE_UNIT"]
    stations = stations[["NUM", *unit, *terms["factors"]]]
    years = [list(rows.groupby(unit).groups.values()) for _, rows in stations.groupby("YEAR")]
    random, draws = np.random.default_rng(0), []
    for _ in range(BOOTSTRAPS):
        rows = [units[at] for units in years for at in random.integers(len(units), size=len(units))]
        again = stations.loc[np.concatenate(rows)].reset_index(drop=True)
        draws.append(hrf.fit_index(again, draws=100, **model).table["index"])
    bootstrap = np.std(draws, axis=0, ddof=1) / np.mean(draws, axis=0)
    print(f"Yellowtail, {BOOTSTRAPS} bootstraps of primary units: mean CV {bootstrap.mean():.3f}")
    for name, cluster in {"with cluster": unit, "without": ()}.items():
        cv = hrf.fit_index(stations, cluster=cluster, **model).table["cv"]
        ratio = cv / bootstrap
        print(f"  {name}: {cv.mean():.3f}; by year, {ratio.min():.2f} to {ratio.max():.2f} of it")


def main(arguments: list[str] | None = None) -> None:
    folder, hauls, stations = (
        Workload.from_arguments(__doc__, arguments).folder,
        alaska_cod(),
        yellowtail(),
    )
    cod = hauls.assign(
        catch=hauls["kg"], depth=hauls["depth_m"], effort=hauls["km2"], group=hauls["vessel"]
    )
    keys = stations.rename(columns={"YEAR": "year", "NUM": "catch", "DEPTH": "depth"})
    keys = keys.assign(effort=1, group=keys["STRAT"] + keys["SUBREGION_NR"].astype(str)).dropna(
        subset="depth"
    )
    formula = 'year + s(depth) + s(group, bs = "re")'
    for name, samples in {"Alaska cod": cod, "Keys yellowtail": keys}.items():
        for family in ("tweedie", "delta-gamma"):
            beside_mgcv(name, samples, family, formula, folder)
    beside_bootstrap(stations)


if __name__ == "__main__":
    main()
