"""The maps of a study's species, side by side."""

from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote

import pandas as pd

from habitatrf.report.chapters.map_chapter import plot_prediction
from habitatrf.report.figures.map_plots import map_axes
from habitatrf.report.figures.style import literal
from habitatrf.report.formatting import as_text
from habitatrf.report.page import Block, Chapter, Gallery, Picture, Table
from habitatrf.report.summary import Figures, Lines

COMPARED = "species_compared.csv"
_MOST_MAPS = 60


def species_table(figures: Mapping[str, Mapping[str, object]]) -> pd.DataFrame:
    table = pd.DataFrame(list(figures.values()), list(figures)).dropna(axis=1, how="all")
    return table.rename_axis("species").reset_index()


def species_lines(figures: Mapping[str, Figures]) -> Lines:
    heading, *rows = as_text(species_table(figures)).split("\n")
    return [("Species", heading), *(("", row) for row in rows)] if rows else []


def species_chapters(
    results: Path,
    folders: Mapping[str, Path],
    figures: Mapping[str, Figures],
    importance: Mapping[str, Mapping[str, float]],
    skipped: Mapping[str, str],
) -> list[Chapter]:
    """`folders` lie within `results`."""
    links = [quote(f"{folder.as_posix()}/report.html") for folder in folders.values()]
    caption = "Scores are from held-out samples. Each name leads to that species' own page."
    overview: list[Block] = [Table(species_table(figures), caption, links=links)]
    if skipped:
        why = pd.DataFrame(skipped.items(), columns=["species", "why"])
        overview.append(Table(why, f"Skipped species: {len(why):,}", folded=len(why) > 10))
    pictures = []
    for name, folder in list(folders.items())[:_MOST_MAPS]:
        ax = plot_prediction(results / folder, map_axes(5))
        ax.set_title(literal(name), loc="left", fontsize=11)
        pictures.append(Picture.of(ax, ""))
    text = (
        "A map ranks places for its own species. Its colours do not say which species is commoner."
    )
    text += f" These are the first {_MOST_MAPS}." * (len(folders) > _MOST_MAPS)
    chapters = [Chapter("Species", overview), Chapter("Maps", [text, Gallery(pictures)])]
    if any(importance.values()):
        caption = "The fall in held-out skill when a covariate is shuffled."
        falls = species_table(importance).round(3)
        chapters.append(Chapter("Importance", [Table(falls, caption)]))
    return chapters
