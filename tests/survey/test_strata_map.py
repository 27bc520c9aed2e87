import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import habitatrf as hrf
from habitatrf.survey.estimation.structure_strata import (
    count_structures,
    on_structures,
    structure_strata,
)
from habitatrf.survey.strata_map import StrataMap

FRAME = hrf.Frame.from_bounds((0, 0, 80, 80), 40)
CODES = FRAME.wrap(np.array([[1.0, 2], [1, np.nan]]))
NAMES = pd.DataFrame({"code": [1, 2], "stratum": [*"ab"], "region": ["west", "east"]})


def test_a_strata_probability_is_its_mean_by_area_over_the_cells_that_have_one():
    areas, probability = FRAME.cell_area().values[:, 0], np.array([[0.2, 0.5], [0.8, 0.1]])
    table = StrataMap(CODES, NAMES, FRAME.wrap(probability)).table
    assert table["probability"].tolist() == pytest.approx([areas @ [0.2, 0.8] / areas.sum(), 0.5])
    assert table["area_km2"].tolist() == pytest.approx([areas.sum() / 1e6, areas[0] / 1e6])
    gap = FRAME.wrap(np.where(probability == 0.8, np.nan, probability))
    assert StrataMap(CODES, NAMES, gap).table["probability"][0] == pytest.approx(0.2)


@pytest.mark.parametrize("code", [-1, 1.5, 70_000])
def test_a_map_holds_only_whole_codes(code):
    with pytest.raises(hrf.InputError, match=f"holds the value {code}"):
        hrf.draw_sites(CODES.fillna(code), 4)


@pytest.mark.parametrize("codes", [[0, 2], [1.5, 2], [2, 2]])
def test_each_named_stratum_needs_its_own_code(codes):
    with pytest.raises(hrf.InputError, match="code of its own"):
        StrataMap(CODES, NAMES.assign(code=codes))


def test_structures_are_counted_by_region_and_size_and_samples_follow_them():
    places = gpd.points_from_xy([10, 10, 50, 50], [10, 50, 50, 10])
    structures = gpd.GeoDataFrame({"size": ["small"] * 4}, geometry=places, crs=4326)
    tally = count_structures(structures, StrataMap(CODES, NAMES))
    strata = structure_strata(tally, NAMES, ["region"])
    assert dict(zip(strata["stratum"], strata["structures"], strict=True)) == {
        "west / small structures": 2,
        "east / small structures": 1,
    }
    moved = on_structures(NAMES[["stratum"]], NAMES, ["region"], pd.Series(["small", "small"]))
    assert moved["stratum"].tolist() == strata["stratum"].tolist()
