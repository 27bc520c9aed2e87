"""Simulated samples for the tests of indices."""

import numpy as np
import pandas as pd


def simulated(seed=0, rows=1500):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(
        {"year": random.integers(2001, 2007, rows), "noise": random.choice([*"xyz"], rows)}
    )
    table["zone"] = np.where(random.random(rows) < (table["year"] - 2000) / 8, "reef", "sand")
    mean = np.exp(0.1 * (table["year"] - 2001) + (table["zone"] == "reef"))
    return table.assign(count=random.negative_binomial(1, 1 / (1 + mean)))
