"""What can go wrong where catches are tied to hauls. `option` is the user's name for the key."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, listing, warn
from habitatrf.tables import column_roles as roles
from habitatrf.tables.column_roles import columns_for, has_role
from habitatrf.tables.columns import find_column, has_column, name_rows, source_of
from habitatrf.tables.haul_keys import coded_labels, codes_like, group_rows

_ONE_FISH = (1, 0.5)  # or the mean of two divers' counts. Such rows may well be alike


def name_hauls(rows: pd.DataFrame, key: Sequence[str]) -> str:
    """Such as "year/haul 2020/7, 2021/3"."""
    distinct = pd.DataFrame(rows[list(key)]).drop_duplicates()
    shown = ["/".join(map(str, row)) for row in distinct.head(8).itertuples(index=False)]
    return f"{'/'.join(key)} {listing([*shown, *range(len(distinct) - len(shown))], 8)}"


def report_unsteady(
    table: pd.DataFrame, key: Sequence[str], unsteady: Mapping[str, np.ndarray], option: str
) -> None:
    """`unsteady` gives, for each column that varies within hauls, the rows of one such."""
    cruises = [name for name in unsteady if has_role(name, roles.CRUISE)]
    if names := cruises or [name for name in unsteady if has_role(name, roles.OF_HAULS)]:
        problem = (
            f"{name_rows(table, unsteady[names[0]])}: the same {listing(key)}, but another "
            f"{listing(names)}."
        )
        remedy = (
            f"set `{option}` to all the columns that tell them apart: {listing([*key, *names])}."
        )
        if cruises:
            raise InputError(f"{problem} These are different hauls, so {remedy}")
        warn(f"{problem} Such rows are summed as one haul. If they are several, {remedy}")


def report_strays(
    hauls: pd.DataFrame,
    catch: pd.DataFrame,
    pairs: Mapping[str, str],
    places: np.ndarray,
    option: str,
) -> None:
    if not (strays := places < 0).any():
        return
    named = name_hauls(catch[strays], list(pairs.values()))
    if strays.all():
        raise InputError(
            f"No row of {source_of(catch)} ({named}) has its haul in {source_of(hauls)} "
            f"({name_hauls(hauls, list(pairs))}). Check the files, and `{option}`."
        )
    warn(
        f"{name_rows(catch, strays)}: {source_of(hauls)} has no {named}. Catches left out for "
        f"having no haul: {strays.sum():,}."
    )


def check_cruises(
    hauls: pd.DataFrame,
    catch: pd.DataFrame,
    pairs: Mapping[str, str],
    places: np.ndarray,
    option: str,
) -> None:
    """One year's hauls must not take every year's catches of the same haul numbers."""
    for name in columns_for(hauls, roles.CRUISE):
        if name in pairs or not has_column(catch, name):
            continue
        known = coded_labels(hauls, name)
        told = (places >= 0) & (known.codes[places] >= 0) & catch[find_column(catch, name)].notna()
        if (differs := told & (codes_like(catch, name, known) != known.codes[places])).any():
            problem = (
                f"{name_rows(catch, differs)}: another {name} than the haul of that "
                f"{listing(pairs)} has in {source_of(hauls)}. Correct it, or add {name} to "
                f"`{option}`."
            )
            if differs.sum() < told.sum():
                raise InputError(problem)
            warn(problem)  # the two tables may just call it differently


def report_copies(rows: pd.DataFrame, cells: np.ndarray, amounts: np.ndarray, name: str) -> None:
    """Sums go wrong if rows were entered twice, or if each length's row has the haul's total."""
    several = pd.Series(cells).duplicated(keep=False).to_numpy() & (amounts > 0)
    rows, cells, amounts = rows[several], cells[several], amounts[several]
    if not len(rows):
        return
    copies = pd.Series(group_rows(rows, rows.columns)).duplicated().to_numpy()
    ranges = pd.Series(amounts).groupby(cells).agg(["min", "max", "size"]).query("size > 1")
    ranges = ranges[~ranges["max"].isin(_ONE_FISH)]
    alike = ranges["max"][ranges["min"] == ranges["max"]]
    if not np.isin(amounts[copies], _ONE_FISH).all():
        warn(
            f"{name_rows(rows, copies)}: the same as an earlier row in every column. Such rows "
            f"are added to the catch: {copies.sum():,}. Remove them if they are copies."
        )
    elif alike.nunique() >= 3 and len(alike) > 0.9 * len(ranges):
        warn(
            f"{source_of(rows)}: {name} is the same in all of a haul's rows of a species, and they "
            "are summed. If it is the haul's total already, use the column of each row's own."
        )
