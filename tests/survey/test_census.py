"""A simulated visual census, small enough to work by hand."""

import numpy as np
import pandas as pd
import pytest

import habitatrf as hrf
from habitatrf.survey import census_samples, census_strata

STATION_M2 = np.pi * 7.5**2
ROWS = pd.DataFrame(
    [
        (1, 1, "OCY CHRY", 10, 1.5),
        (1, 1, "OCY CHRY", 30, 0.5),
        (1, 1, "EPI MORI", 50, 9),
        (1, 2, "OCY CHRY", 30, 4),
        (2, 1, "OCY CHRY", -9, 0),
        (2, 2, "OCY CHRY", 10, 2),
        (3, 1, "OCY CHRY", 30, 8),
    ],
    columns=["PRIMARY_SAMPLE_UNIT", "STATION_NR", "SPECIES_CD", "LEN", "NUM"],
).assign(YEAR=2020, REGION="KEYS", STRAT="HRRF", PROT=0)
STRATA = ROWS[["YEAR", "REGION", "STRAT", "PROT"]][:1].assign(NTOT=10, GRID_SIZE=100)


def test_rows_become_stations_and_blocks_an_area():
    samples, strata = census_samples(ROWS, "ocy chry"), census_strata(STRATA)
    assert samples["count"].tolist() == [2, 4, 0, 2, 8]
    assert census_samples(ROWS, "OCY CHRY", occurrence=True)["count"].tolist() == [1, 1, 0, 1, 1]
    assert strata[["year", "stratum", "blocks", "area_m2"]].values.tolist() == [
        ["2020", "KEYS / HRRF / 0", 10, 100_000]
    ]
    with pytest.raises(hrf.InputError, match="above zero"):
        census_strata(STRATA.assign(NTOT=0))


@pytest.mark.parametrize(
    ("options", "block_means", "within"),
    [
        ([], [3, 1, 8], 2),
        (["--occurrence"], [1, 0.5, 1], 0.25),
        (["--where", "LEN=30"], [2.25, 0, 8], 3.5**2 / 4),
    ],
)
def test_the_command_estimates_in_two_stages(cli, tmp_path, options, block_means, within):
    files = [tmp_path / "rows.csv", tmp_path / "strata.csv"]
    for table, path in zip((ROWS, STRATA), files, strict=True):
        table.to_csv(path, index=False)
    cli("estimate", *files, "--species", "OCY CHRY", *options, "--out", tmp_path / "out")
    found = pd.read_csv(tmp_path / "out/estimate.csv").iloc[0]
    second_stage = 0.3 * (1 - 5 / 3 * STATION_M2 / 1e4) * within / 5
    assert found["density"] == pytest.approx(np.mean(block_means))
    assert found["density_se"] ** 2 == pytest.approx(
        0.7 * np.var(block_means, ddof=1) / 3 + second_stage
    )
    assert found["total"] == pytest.approx(np.mean(block_means) * 1e5 / STATION_M2)
