"""Safe allocation, finite populations and several species."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import habitatrf as hrf

pytestmark = pytest.mark.filterwarnings("ignore::habitatrf.HabitatWarning")
SPECIES = ["cod", "sole", "ray"]
TARGETS = {"cod": 0.05, "sole": 0.06, "ray": 0.3}


def simulated_strata(seed):
    random = np.random.default_rng(seed)
    strata = pd.DataFrame({"stratum": range(9), "area": random.uniform(1, 30, 9)})
    for name in SPECIES:
        strata[f"density_{name}"] = density = random.lognormal(0, 1.5, 9)
        strata[f"sd_{name}"] = 2 * density**0.75
    return strata.assign(cost=random.uniform(1, 4, 9), cells=random.integers(300, 900, 9))


def cvs(strata, sites):
    area = strata["area"].to_numpy()
    sd, density = (
        strata[[f"{key}_{name}" for name in SPECIES]].values for key in ("sd", "density")
    )
    return np.sqrt((area**2 / sites) @ sd**2) / (area @ density)


def solved(strata, loss, slack):
    """By a general solver, on the logarithms of the sites."""
    bounds = [(np.log(2), np.log(cells)) for cells in strata["cells"]] + [(0, 99)]
    limits = {"type": "ineq", "fun": lambda own: slack(np.exp(own[:-1]), own[-1])}
    found = minimize(
        lambda own: loss(np.exp(own[:-1]), own[-1]),
        np.full(10, 4.0),
        bounds=bounds,
        constraints=limits,
        tol=1e-9,
    )
    assert found.success
    return found.fun


@pytest.mark.parametrize(("seed", "method"), [(0, "neyman"), (1, "cost"), (2, "cost")])
def test_the_cheapest_plan_that_meets_every_target(seed, method):
    strata, targets = simulated_strata(seed), np.array(list(TARGETS.values()))
    costs = strata["cost"].to_numpy() if method == "cost" else np.ones(9)
    plan = hrf.allocate_sites(strata, method=method, target_cv=TARGETS)
    least = np.exp(
        solved(strata, lambda n, _: np.log(costs @ n), lambda n, _: 1 - cvs(strata, n) / targets)
    )
    reached = cvs(strata, plan["sites"].to_numpy())
    assert (reached <= targets).all() and least <= costs @ plan["sites"] < least + 2 * costs.max()
    assert list(plan.attrs["expected_cv"].values()) == pytest.approx(reached)
    assert SPECIES[np.argmax(reached / targets)] in plan.attrs["binding"]
    assert "ray" not in plan.attrs["binding"]
    curve = pd.DataFrame(plan.attrs["curve"]).set_index("sites")
    assert curve.loc[plan["sites"].sum()].tolist() == pytest.approx(reached)
    assert curve["cod"].is_monotonic_decreasing


@pytest.mark.parametrize("targets", [None, TARGETS])
def test_the_best_plan_for_a_number_of_sites(targets):
    strata, scale = simulated_strata(3), np.array(list(TARGETS.values())) if targets else 0.1
    plan = hrf.allocate_sites(strata, 500, method="neyman", target_cv=targets)
    least = solved(
        strata,
        lambda _, worst: worst,
        lambda n, worst: [*(worst - cvs(strata, n) / scale), 1 - n.sum() / 500],
    )
    assert plan["sites"].sum() == 500
    assert (cvs(strata, plan["sites"].to_numpy()) / scale).max() == pytest.approx(least, rel=0.005)


def test_several_species_from_a_pilot():
    strata = pd.DataFrame({"stratum": [*"ab"], "area": 1.0})
    pilot = pd.DataFrame({"stratum": [*"aabb"], "cod": [1, 3, 2, 2], "sole": [2, 2, 1, 3]})
    options = {"method": "neyman", "pilot": pilot, "count": ["cod", "sole"]}
    plan = hrf.allocate_sites(strata, target_cv={"sole": 0.2, "cod": 0.1}, **options)
    assert plan["sites"].tolist() == [13, 4]  # 1 / 8 over each squared CV, rounded up
    with pytest.raises(hrf.InputError, match="same species"):
        hrf.allocate_sites(strata, target_cv={"cod": 0.1}, **options)


def test_a_quarter_of_a_safe_plan_goes_by_size():
    strata = pd.DataFrame({"stratum": [*"abc"], "area": [6, 3, 1], "sd": [0, 1, 3]})
    assert hrf.allocate_sites(strata, 400, method="safe")["sites"].tolist() == [60, 180, 160]


def test_a_safe_plan_survives_pilots_that_mislead_neyman():
    random, means = np.random.default_rng(0), np.array([1, 2, 4, 8])
    strata, variances = pd.DataFrame({"stratum": range(4), "area": [8, 4, 2, 1]}), 8 * means**1.5
    own = np.repeat(range(4), 8)
    worst = {"safe": 0, "neyman": 0, "proportional": 0}
    for _ in range(10):
        counts = random.gamma(means[own] ** 2 / variances[own], variances[own] / means[own])
        pilot = pd.DataFrame({"stratum": own, "count": counts})
        for method, so_far in worst.items():
            sites = hrf.allocate_sites(strata, 300, method=method, pilot=pilot)["sites"]
            worst[method] = max(so_far, (strata["area"] ** 2 * variances / sites).sum())
    assert worst["safe"] < 1.2 * worst["proportional"] and worst["neyman"] > 2 * worst["safe"]
    with pytest.warns(hrf.HabitatWarning, match='raw sds.*"safe"'):
        hrf.allocate_sites(strata, 300, method="neyman", pilot=pilot)


@pytest.mark.parametrize(
    ("size", "effort"), [({"structures": 40}, {}), ({"area_km2": 0.8}, {"area_ha": 2})]
)
def test_a_finite_population_needs_fewer_sites(size, effort):
    strata = pd.DataFrame({"stratum": ["a"], **size})
    pilot = pd.DataFrame({"stratum": "a", "count": [0, 10, 20], **effort})  # a CV of 1
    # Cochran's n0 / (1 + n0 / N), with n0 = 100 and N = 40.
    plan = hrf.allocate_sites(strata, target_cv=0.1, pilot=pilot)
    assert plan["sites"][0] == 29
    assert plan.attrs["expected_cv"] == pytest.approx((1 / 29 - 1 / 40) ** 0.5)
    assert hrf.allocate_sites(strata, 40, pilot=pilot).attrs["expected_cv"] == pytest.approx(
        0, abs=1e-7
    )
