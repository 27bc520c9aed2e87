"""Colours for a map of amounts, in a form that QGIS and a browser draw alike."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

_STEPS = np.linspace(0, 1, 9)


@dataclass(frozen=True)
class Ramp:
    """Colours run evenly from one stop to the next, and stay the same beyond the ends."""

    stops: list[float]
    colours: list[str]

    @classmethod
    def between(cls, lowest: float, highest: float, scheme: str, power: float = 1) -> "Ramp":
        stops = lowest + ((highest - lowest) or abs(lowest) or 1) * _STEPS**power
        decimals = -np.floor(np.log10(np.gradient(stops) / 3)).astype(int)
        return cls(
            [round(float(stop), int(own)) for stop, own in zip(stops, decimals, strict=True)],
            [to_hex(colour) for colour in colormaps[scheme](_STEPS)],
        )

    @classmethod
    def over(cls, values: np.ndarray, scheme: str) -> "Ramp":
        """Without the extremes, and with more colours for low values where most are low."""
        known = values[np.isfinite(values)]
        if not len(known):
            return cls.between(0, 1, scheme)
        lowest, median, highest = np.quantile(known, [0.005, 0.5, 0.995]).tolist()
        highest = highest if highest > lowest else float(known.max())
        skewed = lowest >= 0 and median - lowest < 0.3 * (highest - lowest)
        return cls.between(lowest, highest, scheme, 2 if skewed else 1)
