from decimal import Decimal
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import habitatrf as hrf
from habitatrf.survey import census_samples, census_strata

pytestmark = pytest.mark.filterwarnings("ignore::habitatrf.HabitatWarning")
DATA = Path(__file__).parents[1] / "data"
SAMPLES, STRATA = (pd.read_csv(DATA / f"transect_{name}.csv") for name in ("samples", "strata"))

# Table 1 of the Great Red Snapper Count: number and SE, by region and habitat.
TABLE_1 = {
    "TX": (
        [(7_037_443, 2_537_014), (417_761, 88_469), (14_569_830, 6_663_776)],
        (22_025_035, 7_130_931),
    ),
    "LA": (
        [(3_852_652, 1_671_470), (3_849_325, 576_234), (9_729_387, 5_699_448)],
        (17_431_364, 5_967_375),
    ),
    "AL&MS": (
        [(3_751_988, 752_467), (1_509_625, 167_506), (3_199_472, 1_625_263)],
        (8_461_085, 1_798_817),
    ),
    "FL": ([(48_124_414, 10_437_839), (127_560, 21_088)], (48_251_974, 10_437_861)),
    "pipelines": ([(507_661, 218_961)], (507_661, 218_961)),
}


def table(**columns):
    return pd.DataFrame(columns)


@pytest.mark.parametrize("estimator", ["ratio", "mean_density"])
def test_totals_match_rs_survey_package(expected, estimator):
    estimate = hrf.estimate_total(SAMPLES, STRATA, estimator=estimator)
    theirs = pd.DataFrame({name: own[estimator] for name, own in expected["totals"].items()}).T
    np.testing.assert_allclose(estimate.by_stratum[["total", "se"]], theirs, rtol=0, atol=1e-6)
    assert estimate.total == pytest.approx(theirs["total"].sum())
    assert estimate.cv == pytest.approx(np.hypot.reduce(theirs["se"]) / estimate.total)


def test_table_1_adds_up():
    rows = [
        (f"{region} {n}", region, *row)
        for region, (own, _) in TABLE_1.items()
        for n, row in enumerate(own)
    ]
    strata = pd.DataFrame(rows, columns=["stratum", "region", "known_total", "known_se"]).assign(
        area=1.0
    )
    estimate = hrf.estimate_total(SAMPLES[:0], strata)
    printed = [total for _, total in TABLE_1.values()]
    np.testing.assert_allclose(estimate.by("region")[["total", "se"]], printed, rtol=0, atol=1.5)
    assert estimate.total == pytest.approx(96_677_119, abs=1.5)


@pytest.mark.parametrize(
    ("quantity", "species"),
    [("density", "EPI MORI"), ("occurrence", "EPI MORI"), ("abundance", "THA BIFA")],
)
@pytest.mark.parametrize("level", ["stratum", "domain"])
def test_the_rvc_packages_results_to_their_printed_digits(real_data, quantity, species, level):
    rows, strata = (
        hrf.read_table(real_data / f"rvc/rvc_testdata_2012_2022_{name}")
        for name in ("sample.csv.gz", "strata.csv")
    )
    samples = census_samples(rows, species, occurrence=quantity == "occurrence")
    estimate = hrf.estimate_total(
        samples, census_strata(strata), "two_stage", single_sample="zero", density_per="sample"
    )
    ours = estimate.by_stratum if level == "stratum" else estimate.by("year").assign(stratum="")
    ours = ours.set_index(["year", "stratum"])[
        ["total", "se"] if quantity == "abundance" else ["density", "density_se"]
    ]
    theirs = pd.read_csv(real_data / f"rvc/expected_testdata_{level}_{quantity}.csv", dtype=str)
    assert len(theirs) == len(ours)
    for row in theirs.itertuples():
        name = f"{row.REGION} / {row.STRAT} / {row.PROT}" if level == "stratum" else ""
        value, error = ours.loc[row.YEAR, name]
        for own, printed in ((value, getattr(row, quantity)), (error**2, row.var)):
            if pd.notna(printed):
                assert own == pytest.approx(
                    float(printed), abs=0.501 * 10.0 ** Decimal(printed).as_tuple().exponent
                )


def test_over_every_possible_sample_the_total_and_its_variance_are_unbiased():
    fish, strata = [0, 1, 1, 4, 9, 30], table(stratum=["rigs"], structures=[6])
    estimates = [
        hrf.estimate_total(table(stratum="rigs", count=own), strata, "mean_per_unit")
        for own in combinations(fish, 3)
    ]
    totals = [estimate.total for estimate in estimates]
    assert np.mean(totals) == pytest.approx(sum(fish))
    assert np.mean([estimate.se**2 for estimate in estimates]) == pytest.approx(np.var(totals))


def test_two_stages_by_hand():
    samples = table(stratum="a", block=[1, 1, 2, 2, 3], count=[2, 4, 0, 2, 8], area=1.0)
    estimate = hrf.estimate_total(
        samples, table(stratum=["a"], area=[200.0], blocks=[10]), "two_stage"
    )
    variance = (1 - 3 / 10) * 13 / 3 + 3 / 10 * (1 - 5 / 3 / 20) * 2 / 5
    assert (estimate.total, estimate.se) == pytest.approx((800, 200 * variance**0.5))


def test_areas_structures_and_pipelines_in_their_own_units():
    strata = table(
        stratum=["mud", "rigs", "pipes"],
        area_km2=[2, None, None],
        structures=[None, 40, None],
        length_km=[None, None, 30],
        estimator=["mean_density", "mean_per_unit", "ratio"],
    )
    parts = [
        table(stratum="mud", count=[1, 6], area_m2=[100, 200]),
        table(stratum="rigs", count=[100, 300]),
        table(stratum="pipes", count=[3, 9], length_m=[100, 200]),
    ]
    assert hrf.estimate_total(parts, strata).by_stratum["total"].tolist() == pytest.approx(
        [40_000, 8000, 1200]
    )
    with pytest.raises(hrf.InputError, match="must have one too"):
        hrf.estimate_total(table(stratum="mud", count=[1, 6], area=100), strata[:1])


def test_goodmans_variance_for_a_calibration_and_for_uncertain_structures():
    samples, strata = table(stratum="a", count=[10, 14, 21]), table(stratum=["a"], structures=[500])
    plain = hrf.estimate_total(samples, strata)
    a, of_a = plain.total, plain.se**2
    calibrated = hrf.estimate_total(samples, strata, calibration={"a": (0.4, 0.05)})
    assert (calibrated.total, calibrated.se**2) == pytest.approx(
        (0.4 * a, 0.4**2 * of_a + a**2 * 0.05**2 - of_a * 0.05**2)
    )
    unsure = hrf.estimate_total(samples, strata.assign(structures_se=50))
    assert unsure.se**2 == pytest.approx(of_a + a**2 * 0.1**2 - of_a * 0.1**2)


def test_a_borrowed_density_is_perfectly_correlated_with_its_lender():
    samples = SAMPLES[SAMPLES["stratum"] != "C"]
    estimate = hrf.estimate_total(samples, STRATA, substitute={"C": "A"}, design_effect={"B": 2.77})
    a, b, c, d = estimate.by_stratum["se"]
    assert c / a == pytest.approx(STRATA["area"][2] / STRATA["area"][0])
    assert estimate.se**2 == pytest.approx((a + c) ** 2 + b**2 + d**2)
    assert estimate.by("region")["se"].tolist() == pytest.approx([np.hypot(a, b), np.hypot(c, d)])
    assert (estimate.worst_cv * estimate.total) ** 2 == pytest.approx(
        (a + c) ** 2 + 2.77 * b**2 + d**2
    )


def test_an_unsampled_stratum_needs_a_choice():
    samples = SAMPLES[SAMPLES["stratum"] != "C"]
    with pytest.raises(hrf.InputError, match=r"No samples in C.*substitute.*merge.*leave it out"):
        hrf.estimate_total(samples, STRATA)
    with pytest.warns(hrf.HabitatWarning, match=r"Left out: C.*% of all"):
        assert hrf.estimate_total(samples, STRATA, leave_out="C").left_out["area"].tolist() == [
            STRATA["area"][2]
        ]
    joined = STRATA.drop(index=2).assign(area=[*STRATA["area"][:2], STRATA["area"][2:].sum()])
    merged, direct = (
        hrf.estimate_total(samples, STRATA, merge={"C": "D"}),
        hrf.estimate_total(samples, joined),
    )
    assert (merged.total, merged.se) == pytest.approx((direct.total, direct.se))


def test_one_sample_has_no_se_until_a_rule_is_picked_and_zeros_are_flagged():
    samples, strata = (
        table(stratum=[*"abb"], count=[4, 0, 0], area=1.0),
        table(stratum=[*"ab"], area=100.0),
    )
    with pytest.warns(hrf.HabitatWarning, match="only one sample in a"):
        estimate = hrf.estimate_total(samples, strata)
    assert estimate.total == 400 and np.isnan(estimate.se)
    assert estimate.by_stratum["flags"].tolist() == ["one sample", "all zeros"]
    assert hrf.estimate_total(samples, strata, single_sample="conservative").se == 400


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("Q,10,1", "unknown stratum 'Q'"),
        ("A,0,1", "zero or negative"),
        ("A,-5,1", "zero or negative"),
        ("A,10,-1", "negative"),
        ("A,10,", "blank"),
    ],
)
def test_a_bad_row_is_named(cli, tmp_path, row, message):
    (tmp_path / "samples.csv").write_text(f"{SAMPLES.to_csv(index=False)}{row}\n")
    output = cli(
        "estimate",
        tmp_path / "samples.csv",
        DATA / "transect_strata.csv",
        "--out",
        tmp_path / "out",
        status=2,
    )
    assert "samples.csv, row 88" in output and message in output and not (tmp_path / "out").exists()


def test_inclusion_probabilities_weigh_the_sites():
    samples = table(
        stratum="a", count=[10, 12, 1], area=1.0, inclusion_probability=[0.04, 0.04, 0.01]
    )
    assert hrf.estimate_total(samples, table(stratum=["a"], area=[600.0])).total == pytest.approx(
        600 * (10 + 12 + 4) / 6
    )


def test_with_and_without_the_habitat_classes():
    samples = table(stratum=[*"llhhhh"], count=[0, 2, 9, 11, 10, 10], area=1.0)
    strata = table(stratum=[*"lh"], habitat=["low", "high"], area=[900.0, 100])
    totals = hrf.estimate_total(samples, strata).compare_classes()
    assert totals["total"].tolist() == pytest.approx([1900, 7000, 1900])
    assert totals["variance_saved"][0] == pytest.approx(
        1 - (totals["se"][0] / totals["se"][2]) ** 2
    )


def test_years_are_never_added():
    samples = pd.concat(
        [SAMPLES.assign(year=2020), SAMPLES.assign(year=2021, count=2 * SAMPLES["count"])]
    )
    estimate, once = (
        hrf.estimate_total(samples, STRATA, year="year"),
        hrf.estimate_total(SAMPLES, STRATA),
    )
    assert estimate.by("year")["total"].tolist() == pytest.approx([once.total, 2 * once.total])
    with pytest.raises(hrf.InputError, match="Each year"):
        _ = estimate.total


@given(
    st.lists(st.tuples(st.integers(0, 50), st.floats(1, 9)), min_size=2, max_size=9),
    st.floats(1e-3, 1e3),
)
def test_the_unit_of_area_does_not_matter_and_no_interval_is_negative(rows, unit):
    counts, areas = np.array(rows).T
    one, other = (
        hrf.estimate_total(
            table(stratum="a", count=counts, area=areas * k), table(stratum=["a"], area=[1e4 * k])
        )
        for k in (1, unit)
    )
    assert (one.total, one.se) == pytest.approx((other.total, other.se), abs=1e-6)
    assert 0 <= one.lower <= one.total and not one.upper < one.total


def test_the_command_writes_its_files_and_spares_the_users(cli, tmp_path):
    tables = [DATA / "transect_samples.csv", DATA / "transect_strata.csv", "--out", tmp_path]
    assert "7,112" in cli("estimate", *tables)
    cli("estimate", *tables, "--estimator", "A=mean_density", "--by", "stratum", "--leave-out", "D")
    assert pd.read_csv(tmp_path / "estimate.csv")["total"][:2].round().tolist() == [1714, 2950]
    cli("estimate", *tables)
    assert (
        not (tmp_path / "estimate_left_out.csv").exists() and (tmp_path / "estimate.png").exists()
    )
    (tmp_path / "estimate_left_out.csv").write_text("mine")
    assert "not from `habitatrf estimate`" in cli("estimate", *tables, "--leave-out", "D", status=2)
