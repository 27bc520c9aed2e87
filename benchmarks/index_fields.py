"""Alaska cod with yearly fields, beside mgcv's bam: `python -m benchmarks.index_fields`."""

import shutil

import numpy as np
import pandas as pd
from pyproj import Transformer

import habitatrf as hrf
from benchmarks.index_samples import ALASKA, alaska_cod, mgcv
from benchmarks.measure import hardware, run_apart, timed
from benchmarks.workload import Workload

FEWER_KNOTS = 60  # bam's time grows with the cube of knots times years


def formula(knots: int) -> str:
    places = f"lon_start, lat_start, k = {knots}"
    fields = f"field({places}) + field({places}, by = year)"
    return f"kg ~ s(log(depth_m)) + {fields} + offset(log(km2))"


def cpu_seconds(hauls: pd.DataFrame, knots: int) -> float:
    with timed() as timing:
        assert hrf.fit_index(hauls, family="tweedie", formula=formula(knots)).converged
    return timing.cpu_seconds


def main(arguments: list[str] | None = None) -> None:
    folder, hauls = Workload.from_arguments(__doc__, arguments).folder / "fields", alaska_cod()
    folder.mkdir(parents=True, exist_ok=True)
    hauls.to_csv(folder / "cod.csv", index=False)
    official = pd.read_csv(ALASKA / "official_biomass_total.csv.gz").query("SPECIES_CODE == 21720")
    official = official.rename(columns={"YEAR": "year", "TOTAL_BIOMASS": "index"})
    official[["year", "index"]].to_csv(folder / "official.csv", index=False)
    seconds, gigabytes = run_apart(
        *(
            "-m",
            "habitatrf",
            "index",
            folder / "cod.csv",
            "--family=tweedie",
            "--out",
            folder / "index",
        ),
        *(f"--formula={formula(200)}", "--grid", ALASKA / "grid.csv.gz", "--cell-area=Area_km2"),
        *("--region=REP_AREA", "--compare", folder / "official.csv"),
    )
    print(f"{hardware()}\nThe command, with its maps and page: {seconds:.1f} s, {gigabytes:.2f} GB")
    ours = pd.read_csv(folder / "index/index.csv").dropna(subset="index").set_index("year")
    ratio = ours["index"] / 1000 / official.set_index("year")["index"][ours.index]
    print(
        f"Over the official totals: {ratio.min():.2f} to {ratio.max():.2f}, mean {ratio.mean():.2f}"
    )
    years = np.sort(hauls["year"].unique())
    for count in (4, 8, 16):
        spent = cpu_seconds(hauls[hauls["year"].isin(years[-count:])], 200)
        print(f"The fit alone, {count} years: {spent:.1f} s of CPU", flush=True)
    if not shutil.which("Rscript"):
        print("R is not installed, so it is left out.")
        return
    albers = Transformer.from_crs(4326, 3338, always_xy=True)
    hauls["x"], hauls["y"] = np.divide(
        albers.transform(hauls["lon_start"], hauls["lat_start"]), 1000
    )
    fields = f"s(x, y, k = {FEWER_KNOTS}) + s(x, y, by = year, id = 1, k = {FEWER_KNOTS})"
    like = f"kg ~ year + s(log(depth_m)) + {fields} + offset(log(km2))"
    theirs = mgcv(hauls, "bam", "tweedie", like, hauls.drop_duplicates("year"), folder)[0]
    spent = cpu_seconds(hauls, FEWER_KNOTS)
    print(f"On {FEWER_KNOTS} knots: {spent:.1f} s of CPU; bam {theirs:.0f} ({theirs / spent:.0f}x)")


if __name__ == "__main__":
    main()
