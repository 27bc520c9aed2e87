"""The public Alaska and Florida Keys surveys, as the benchmarks of indices use them."""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.real_surveys import DATA
from habitatrf.indices import bin_column, sum_to_stations

ALASKA = DATA / "goa_trawl"


def alaska_cod() -> pd.DataFrame:
    """Every haul, with its `kg` of Pacific cod and the `km2` swept."""
    hauls, catch = (pd.read_csv(ALASKA / f"{name}.csv.gz") for name in ("hauls", "catch"))
    cod = catch.query("scientific_name == 'gadus macrocephalus'").groupby("event_id")
    kg = hauls["event_id"].map(cod["catch_weight"].sum()).fillna(0)
    return hauls.assign(kg=kg, km2=hauls["effort"] / 100)


def yellowtail() -> pd.DataFrame:
    """The stations of the published index, with their `NUM`."""
    rows = pd.read_csv(DATA / "rvc/fla_keys_1999_2018_sample.csv.gz").query(
        "YEAR <= 2016 and 6 <= MONTH <= 9 and STRAT != 'INPR' and LAT_DEGREES < 25.342941 "
        "and UNDERWATER_VISIBILITY >= 7.5"
    )
    stations = sum_to_stations(rows, "OCY CHRY")
    stations = bin_column(stations, "UNDERWATER_VISIBILITY", 2.5, top=25)
    return bin_column(stations, "SUBREGION_NR", [9, 11])


def mgcv(
    samples: pd.DataFrame,
    function: str,
    family: str,
    formula: str,
    held: pd.DataFrame,
    folder: Path,
) -> tuple[float, np.ndarray, np.ndarray]:
    """R's CPU seconds, and its predictions and their SEs on the link scale."""
    folder.mkdir(parents=True, exist_ok=True)
    samples.to_csv(folder / "mgcv_samples.csv", index=False)
    held.to_csv(folder / "mgcv_held.csv", index=False)
    script = Path(__file__).with_name("mgcv.R")
    words = [folder / "mgcv_samples.csv", function, family, formula, folder / "mgcv_held.csv"]
    seconds, *found = map(float, subprocess.check_output(["Rscript", script, *words]).split())
    return seconds, *np.reshape(found, (2, -1))
