"""Smooths, random effects and the Tweedie, against R's mgcv on a simulated table."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import habitatrf as hrf

pytestmark = pytest.mark.filterwarnings("ignore::habitatrf.HabitatWarning")
FOLDER = Path(__file__).parents[1] / "data" / "mgcv"
MODELS = {
    "tweedie factors": {
        "response": "kg",
        "family": "tweedie",
        "factors": "area",
        "effort": "effort",
        "select": False,
    },
    "tweedie": {
        "family": "tweedie",
        "formula": 'kg ~ s(depth) + s(hour, bs = "cc", period = 24) + (1 | vessel)'
        " + offset(log(effort))",
    },
    "gamma": {
        "formula": "kg ~ s(depth, bs = 'cr', k = 6) + area + (1 | year:area) + offset(log(effort))"
    },
    "lognormal": {
        "response": "kg",
        "family": "delta-lognormal",
        "presence_formula": "area * temp + poly(depth, 2)",
        "positive_formula": "s(depth, by = area)",
    },
    "negative binomial": {
        "family": "negative-binomial",
        "formula": 'number ~ s(depth, temp, k = 15) + s(vessel, bs = "re") + (1 | area:year)',
    },
    "quasi-Poisson": {"family": "poisson", "formula": "number ~ 0 + year * area + s(log(depth))"},
}


@pytest.mark.parametrize("model", MODELS)
def test_means_errors_and_smoothing_are_mgcvs(model):
    fit = hrf.fit_index(pd.read_csv(FOLDER / "hauls.csv"), **MODELS[model])
    answers = pd.read_csv(FOLDER / "answers.csv", skipinitialspace=True).query("model == @model")
    assert fit.converged and set(fit.parts) == set(answers["part"])
    for name, theirs in answers.groupby("part"):
        ours, first = fit.parts[name], theirs.iloc[0]
        np.testing.assert_allclose(ours.means["estimate"], theirs["estimate"], atol=0.002)
        np.testing.assert_allclose(ours.means["se"], theirs["se"], rtol=0.01)
        assert ours.solution.df == pytest.approx(first["df"], abs=0.1)
        assert ours.solution.dispersion == pytest.approx(first["scale"], rel=0.01)
        if first["shape"] > 0:
            assert ours.solution.likelihood.shape == pytest.approx(first["shape"], rel=0.002)
