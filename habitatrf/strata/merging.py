"""What a plan expects of each stratum, and the merging of those too small for two sites."""

import numpy as np
import pandas as pd

from habitatrf.errors import listing, note

SITE_SHARE = "site_share"  # a column that only the strata of a plan have
_FEWEST = 2


def with_expectations(strata: pd.DataFrame, classes: pd.DataFrame) -> pd.DataFrame:
    """Each stratum takes its class's densities and sds, and its part of the class's sites."""
    own = classes.set_index("habitat").loc[strata["habitat"]].set_axis(strata.index)
    shares = strata["area_km2"] * own[SITE_SHARE] / own["area_share"]
    return strata.join(own.filter(regex="^(density|sd)")).assign(site_share=shares / shares.sum())


def merge_small(strata: pd.DataFrame, sites: int | None) -> tuple[pd.DataFrame, np.ndarray]:
    """The merged strata, and the code of the one that each of the old is in."""
    density = strata.filter(regex="^density").to_numpy()
    areas, cells = strata["area_km2"].to_numpy(), strata["cells"].to_numpy()
    shares, relative = strata[SITE_SHARE].to_numpy(), density / (areas @ density + 1e-300)
    groups: list[list[int]] = []
    for places in strata.groupby(["region", "depth"], sort=False).indices.values():
        own = [[place] for place in places]
        while len(own) > 1:
            room = [min(cells[at].sum(), shares[at].sum() * (sites or np.inf)) for at in own]
            if min(room) >= _FEWEST:
                break
            small = own.pop(int(np.argmin(room)))
            means = np.array([np.average(relative[at], 0, areas[at]) for at in (small, *own)])
            own[int(np.argmin(((means[1:] - means[0]) ** 2).sum(axis=1)))] += small
        groups += map(sorted, own)
    table = pd.DataFrame([_joined(strata.iloc[at]) for at in groups]).sort_values("code")
    if names := [table["stratum"][number] for number, at in enumerate(groups) if len(at) > 1]:
        note(f"Strata too small for two sites are merged, into {listing(names, 30)}.")
    codes = np.empty(len(strata), int)
    for number, at in enumerate(groups):
        codes[at] = table["code"][number]
    return table.reset_index(drop=True), codes


def _joined(rows: pd.DataFrame) -> dict[str, object]:
    """It keeps the code, and so the colour, of its largest part."""
    row, shares = rows.loc[rows["area_km2"].idxmax()].to_dict(), rows["area_km2"].to_numpy()
    if len(rows) == 1:
        return row
    habitat = "+".join(rows["habitat"]).replace("+class ", "+")
    row["stratum"], row["habitat"] = row["stratum"].removesuffix(row["habitat"]) + habitat, habitat
    for name in rows.filter(regex="^density"):
        sd, row[name] = "sd" + name.removeprefix("density"), np.average(rows[name], weights=shares)
        row[sd] = np.average(rows[sd] ** 2 + (rows[name] - row[name]) ** 2, weights=shares) ** 0.5
    return row | {name: rows[name].sum() for name in ("cells", "area_km2", SITE_SHARE)}
