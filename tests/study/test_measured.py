import numpy as np
import pandas as pd
import pytest
from small_study import depth_at

import habitatrf as hrf

pytestmark = pytest.mark.filterwarnings("ignore::habitatrf.HabitatWarning")


def fitted(study, factor):
    """The first haul has no sounding, and the last lies in a gap of the depth layer."""
    hauls = pd.read_csv(study.parent / "trawl.csv")
    hauls.loc[600] = -89.675, 27.875, 2
    hauls["sounding"] = (factor * depth_at(hauls["lat"]) + 0.25).mask(hauls.index == 0)
    hauls.to_csv(study.parent / "trawl.csv", index=False)
    changes = ["observations.1.measured.depth=sounding", "covariates.depth.fill_gaps=0"]
    changes.append("covariates.temperature=")
    return hauls, hrf.run_study(study, overrides=changes, stage="fit")


def test_a_measured_value_trains_the_model_and_a_blank_takes_the_layers(study):
    hauls, outcome = fitted(study, 1)
    samples = pd.read_csv(outcome.folder / "samples.csv").query("dataset == 'trawl'")
    soundings = hauls["sounding"].to_numpy()[samples["row"] - 2]
    np.testing.assert_allclose(samples["depth"][1:], soundings[1:], rtol=1e-6)
    assert samples["depth"][0] == pytest.approx(depth_at(hauls["lat"][0]), abs=1.6)
    assert samples["row"].max() == 602
    assert "measured" not in " ".join(outcome.summary["warnings"])
    assert "at 600 of 601 samples" in " ".join(outcome.summary["notes"])


@pytest.mark.parametrize("factor", [1 / 1.8288, 3.28], ids=["fathoms", "feet"])
def test_other_units_are_noticed(study, factor):
    assert "check the units" in " ".join(fitted(study, factor)[1].summary["warnings"])


def test_the_other_sign_is_refused(study):
    with pytest.raises(hrf.InputError, match="same sign"):
        fitted(study, -1)


@pytest.mark.parametrize(("key", "meant"), [("dpth=lat", "'depth'"), ("depth=lt", "'lat'")])
def test_a_misspelt_name(study, key, meant):
    with pytest.raises(hrf.InputError, match=f"Did you mean {meant}"):
        hrf.run_study(study, overrides=[f"observations.1.measured.{key}"])
