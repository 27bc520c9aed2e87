"""The simulated species' true density, and how well a run found it."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import spearmanr

from habitatrf.covariates.sampling import values_at
from habitatrf.frame import Frame
from habitatrf.io.raster.geotiff import open_geotiff, read_overview
from habitatrf.io.store.stack import open_stack
from habitatrf.io.tabular.table_files import read_own_table
from habitatrf.report.answer import random_sites_needed
from habitatrf.report.formatting import rounded
from habitatrf.survey.strata_map import BLOCK, StrataMap

DRIVERS = ("depth", "hardbottom", "structures", "catch_rate")
BEST_DEPTH = 45.0


def true_density(layers: Any) -> Any:
    """Fish per square metre, from a stack or a table of the covariates in `DRIVERS`."""
    depth = np.exp(-0.5 * (np.log(layers["depth"] / BEST_DEPTH) / 0.55) ** 2)
    reefs = 1 + 12 * np.exp(-layers["hardbottom"] / 3000) + 9 * np.exp(-layers["structures"] / 2500)
    return 1.1e-4 * depth * reefs * layers["catch_rate"]


def true_total(results: Path) -> float:
    """The fish in all of a run's strata."""
    strata, stack = StrataMap.open(results / "strata.tif"), open_stack(results / "stack.zarr")
    layers = [stack[name].data.rechunk(BLOCK) for name in DRIVERS]
    blocks = strata.tallies.groupby(["down", "across"]).indices
    work = dict.fromkeys([(int(down), int(across)) for down, across in blocks], _fish_in)
    return sum(strata.map_blocks(work, "Adding up the true fish", *layers).values())


def _fish_in(codes: np.ndarray, areas: np.ndarray, *layers: np.ndarray) -> float:
    inside = {
        name: layer[codes > 0].astype(float) for name, layer in zip(DRIVERS, layers, strict=True)
    }
    return float(true_density(inside) @ areas[codes > 0])


def compare_with_truth(results: Path, summary: dict[str, Any]) -> list[tuple[str, str]]:
    """Lines for the closing summary, from random cells of the strata."""
    stack, strata = open_stack(results / "stack.zarr"), read_overview(results / "strata.tif")
    rows, columns = np.nonzero(strata.values)
    chosen = np.random.default_rng(0).integers(len(rows), size=20_000)
    cells = Frame.of(stack).locate(
        strata["x"].values[columns[chosen]], strata["y"].values[rows[chosen]]
    )
    layers = stack[list(DRIVERS)]
    predicted = "probability" if (results / "probability.tif").exists() else "density"
    for name in (predicted, "classes"):
        layers[name] = (("y", "x"), open_geotiff(results / f"{name}.tif").data)
    values = values_at(layers, *cells)
    density = true_density(values)
    correlation = spearmanr(values[predicted], density, nan_policy="omit").statistic
    by_class = ", ".join(
        f"{1e4 * density[values['classes'] == code].mean():.1f}"
        for code in np.unique(values["classes"][values["classes"] > 0])
    )
    truth, estimate = true_total(results), summary["estimate"]["totals"][0]["total"]
    lines = [
        ("Simulated truth", f"{truth:,.0f} fish; the estimate is {estimate / truth - 1:+.1%} off"),
        ("", f"  rank correlation with the map {correlation:.2f}"),
        ("", f"  fish per hectare in each class: {by_class}"),
    ]
    if needed := random_sites_needed(read_own_table(results / "allocation.csv")):
        saved = f"{summary['design']['sites']:,} sites do the work of about {rounded(needed, 2)}"
        lines.insert(0, ("Sites saved", f"{saved} that are drawn at random"))
    return lines
