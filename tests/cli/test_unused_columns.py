"""A misspelt column is refused, also where nothing would have read it."""

import pytest


@pytest.mark.parametrize(
    "line",
    [
        "index trips.csv --species-column nonesuch",
        "index trips.csv --effort hours --anglers nonesuch",
        "index trips.csv --date nonesuch",
        "index trips.csv --factor nonesuch --presence-factor gear --positive-factor gear",
        "index trips.csv --station nonesuch",
        "index trips.csv --stratum-size nonesuch",
        "estimate samples.csv strata.csv --block nonesuch",
        "estimate samples.csv strata.csv --y nonesuch",
        "select-trips catches.csv --target snapper --year nonesuch",
        "select-trips wide.csv --target snapper --trip nonesuch",
        "select-trips wide.csv --target snapper --species-columns snapper:eel --catch nonesuch",
        "distance banks.gpkg --layer east --like depth.tif --x nonesuch",
        "distance depth.tif --like depth.tif --x nonesuch",
    ],
)
def test_a_column_must_exist_even_if_it_goes_unused(run, line):
    ran = run(f"{line} --out OUT.tif")
    assert ran.status == 2 and ("column" in ran.text or "--strata" in ran.text), ran.text
