"""What a map that was made without absences can and cannot tell."""

import pandas as pd

from habitatrf.insight.boyce import boyce_curve
from habitatrf.report.figures.style import BLUE, MUTED, new_axes, style_chart
from habitatrf.report.page import Picture

LIMITS = (
    "No absences were recorded, so the map only ranks places. It cannot tell how likely the "
    "species is to be found, how many there are, or that it is absent anywhere."
)
SOURCES = {
    "area": "The background is spread evenly over the domain, so places where people looked more "
    "often seem better habitat. To allow for that, give other species' records as [background].",
    "records": "The background is other species' records, so the map shows where this one is "
    "reported more often than they are. That allows for uneven effort only if the same people and "
    "methods reported them all, and it marks down places that are rich in the others.",
}
SCORES = (
    "Background points stand in for absences in these scores. The species lives at some of them, "
    "so even a perfect map has an AUC below 1, and lower the more widespread the species is. "
    "Specificity, PPV, NPV and RMSE describe the background, not the sea."
)


def boyce_picture(scores: pd.Series, present: pd.Series) -> Picture:
    curve, ax = boyce_curve(scores[present], scores[~present]), new_axes()
    ax.axhline(1, color=MUTED, linestyle=":", linewidth=0.8)
    ax.plot(curve["score"], curve["ratio"], color=BLUE)
    ax.set(xlim=(0, 1), ylim=(0, None))
    return Picture.of(
        style_chart(ax, "Held-out score", "Share of presences ÷ share of background"),
        "On a good map the curve keeps rising. The Boyce index is its rank correlation.",
    )
