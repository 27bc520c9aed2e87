"""What a habitat model learns from."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Samples:
    """A row for each sample. A model takes what it can use of these."""

    covariates: pd.DataFrame  # the layers' values, and any conditions, such as the gear
    response: np.ndarray  # a count, a weight, or 1 and 0; above zero is a presence
    groups: np.ndarray | None = None  # rows that share a label stay in one fold
    effort: np.ndarray | None = None
    surveyed: np.ndarray | None = None  # false for presence-only and background rows
