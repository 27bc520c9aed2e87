"""What an estimate and a plan say, and what they refuse."""

import numpy as np
import pandas as pd
import pytest

import habitatrf as hrf
from habitatrf.errors import collect_messages

pytestmark = pytest.mark.filterwarnings("ignore::habitatrf.HabitatWarning")
SAMPLES = pd.DataFrame({"stratum": [*"aabb"], "count": [1, 3, 8, 12], "area_m2": 200.0})
STRATA = pd.DataFrame({"stratum": [*"ab"], "area_km2": [3.0, 1]})
RIGS = pd.DataFrame({"stratum": ["rigs", "bare"], "structures": [40, 0]})
SQUARE = hrf.Frame.from_bounds((0, 0, 1000, 1000), 100, crs=32616)
HALVES = SQUARE.wrap(np.repeat([1, 2], 50).reshape(10, 10).astype("uint8"))


def warnings_of(function, *arguments, **options):
    with collect_messages() as messages:
        function(*arguments, **options)
    return " ".join(messages.warnings)


@pytest.mark.parametrize(("per", "density"), [(None, 2), ("ha", 200), ("sample", 4)])
def test_density_is_in_the_unit_asked_for(per, density):
    found = hrf.estimate_total(SAMPLES, STRATA, density_per=per).by().iloc[0]
    assert (found["density"], found["density_per"]) == (pytest.approx(density), per or "100m2")
    assert found["density_se"] == pytest.approx(density * found["cv"])


def test_kinds_of_size_share_no_density_and_no_structures_hold_no_fish():
    on_rigs = pd.DataFrame({"stratum": "rigs", "count": [5, 7]})
    estimate = hrf.estimate_total([SAMPLES, on_rigs], pd.concat([STRATA, RIGS], ignore_index=True))
    assert estimate.total == pytest.approx(80_240) and np.isnan(estimate.by()["density"][0])
    assert estimate.by_stratum.index.tolist() == ["a", "b", "rigs"]


def test_the_share_left_out_is_of_its_own_kind_of_size():
    strata = pd.concat([STRATA, RIGS], ignore_index=True)
    said = warnings_of(hrf.estimate_total, SAMPLES, strata, leave_out=["b", "rigs"])
    assert "1 km², 25.00% of all" in said and "2 samples lie" in said


def test_only_several_years_are_warned_of_as_pooled():
    assert "pooled" in warnings_of(hrf.estimate_total, SAMPLES.assign(year=[1, 2, 1, 2]), STRATA)
    assert not warnings_of(hrf.estimate_total, SAMPLES.assign(year=1), STRATA)
    one_year = hrf.estimate_total(SAMPLES.assign(year=1), STRATA, year="year")
    assert repr(one_year).startswith("Estimate(total=80,000")


def test_each_year_has_its_own_saving():
    strata = STRATA.assign(habitat=["low", "high"])
    samples = pd.concat([SAMPLES.assign(year=1), SAMPLES.assign(year=2, count=[1, 5, 2, 3])])
    table = hrf.estimate_total(samples, strata, year="year").compare_classes()
    alone = hrf.estimate_total(samples[4:], strata).compare_classes()
    assert table["se"][3:].tolist() == pytest.approx(alone["se"].tolist())


@pytest.mark.parametrize(
    ("samples", "strata", "estimator", "message"),
    [
        ([], STRATA, "ratio", "must be tables"),
        (SAMPLES, "strata.csv", "ratio", "must be tables"),
        (SAMPLES.drop(columns="area_m2"), STRATA, "mean_per_unit", "have a unit"),
        (SAMPLES.assign(area_m2=6e5), STRATA, "ratio", "b cover 1.2 times"),
        (SAMPLES, STRATA, "two_stage", "needs each station's block"),
        (SAMPLES.assign(block=[1, 2, 1, 2]), STRATA.assign(blocks=1), "two_stage", "2 sampled"),
    ],
)
def test_tables_that_give_no_estimate(samples, strata, estimator, message):
    with pytest.raises(hrf.InputError, match=message):
        hrf.estimate_total(samples, strata, estimator)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sites": 9, "minimum": 1}, "2 or more"),
        ({"sites": 9, "minimum": 2.5}, "whole number"),
        ({"target_cv": 0}, "a fraction"),
        ({"target_cv": 1}, "a fraction"),
        ({"budget": 0}, "must be above zero"),
        ({"budget": 0.3, "cost": {"*": 0.1}}, "cost 0.4"),
    ],
)
def test_requests_that_give_no_allocation(options, message):
    with pytest.raises(hrf.InputError, match=message):
        hrf.allocate_sites(STRATA, **options)


def test_a_pilot_of_zeros_is_planned_on_as_if_it_had_caught_the_least_once():
    zeros, once = (
        hrf.allocate_sites(
            STRATA,
            100,
            method="neyman",
            pilot=pd.DataFrame({"stratum": [*"aaaaabb"], "count": own}),
        )
        for own in ([0, 0, 0, 0, 0, 3, 9], [0, 0, 0, 0, 3, 3, 9])
    )
    assert zeros["sites"].tolist() == once["sites"].tolist() == [49, 51]
    assert zeros.attrs["expected_cv"] == pytest.approx(once.attrs["expected_cv"])


def test_a_draw_warns_of_bare_strata_and_of_a_crowding_spacing():
    assert "No sites are drawn in 2," in warnings_of(hrf.draw_sites, HALVES, {"1": 5})
    assert "passed over" in warnings_of(hrf.draw_sites, HALVES, 12, min_spacing=200)
    assert not warnings_of(hrf.draw_sites, HALVES, 90, method="random")
