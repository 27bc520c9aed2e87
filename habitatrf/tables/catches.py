"""Rows of catch, tied to the hauls that they came from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from habitatrf.errors import InputError, listing, note, warn
from habitatrf.tables import column_roles as roles
from habitatrf.tables.column_roles import has_role
from habitatrf.tables.columns import (
    catches,
    find_column,
    has_column,
    name_rows,
    refuse_rows,
    source_of,
    stated_presence,
)
from habitatrf.tables.haul_keys import (
    coded_labels,
    codes_like,
    first_rows,
    id_columns,
    number_rows,
    usual_key,
    value_codes,
)
from habitatrf.tables.join_checks import (
    check_cruises,
    name_hauls,
    report_copies,
    report_strays,
    report_unsteady,
)

Reader = Callable[[pd.DataFrame, str], pd.Series]
KEY = "haul_key"  # in the attrs of a table of hauls: the columns that identify one


@dataclass(frozen=True)
class Catch:
    """`option`, in the constructors, is what the caller's user knows the key as."""

    hauls: pd.DataFrame  # each once
    rows: pd.DataFrame
    places: np.ndarray  # each row's haul; -1 if it has none, or does not count

    @classmethod
    def from_long(cls, table: pd.DataFrame, key: Sequence[str], option: str) -> Self:
        """From one table, in which each haul is described again in each of its rows."""
        key = [find_column(table, name) for name in key]
        places = number_rows(_filled(table, name).codes for name in key)
        first = first_rows(places)
        hauls, unsteady = table.iloc[first].copy(), {}
        for name in table.columns.difference(key, sort=False):
            codes, leaders = value_codes(table[name]), first
            if has_role(name, roles.OF_HAULS):
                # Field sheets often describe a haul in one of its rows only.
                leaders, told = first.copy(), np.flatnonzero(codes >= 0)[::-1]
                leaders[places[told]] = told
                hauls[name] = table[name].array.take(leaders)
                codes = np.where(codes < 0, codes[leaders][places], codes)
            if (differs := codes != codes[leaders][places]).any():
                unsteady[name] = np.isin(places, places[differs.argmax()])
        report_unsteady(table, key, unsteady, option)
        note(
            f"{source_of(table)}: {len(table):,} rows are {len(hauls):,} hauls, by {listing(key)}."
        )
        # Present or absent is said of a row's species, even where all rows say the same.
        hauls = hauls.drop(columns=[*unsteady, stated_presence(hauls)[0]], errors="ignore")
        hauls.attrs = {**table.attrs, KEY: tuple(key)}
        return cls(hauls, table, places)

    @classmethod
    def from_two(
        cls, hauls: pd.DataFrame, catch: pd.DataFrame, key: Sequence[str], option: str
    ) -> Self:
        """A column of the key is a name in both tables, or a pair such as "haul=HAULJOIN"."""
        pairs = dict(_pair(hauls, catch, name) for name in key or _shared_key(hauls, catch, option))
        columns = []
        for ours, theirs in pairs.items():
            known = _filled(hauls, ours)
            columns.append(np.concatenate([known.codes, codes_like(catch, theirs, known)]))
        own, places = np.split(number_rows(columns), [len(hauls)])
        refuse_rows(
            hauls,
            pd.Series(own).duplicated(keep=False),
            f"the same {listing(pairs)}. Give each haul one row, or set `{option}` to all the "
            "columns that tell hauls apart.",
        )
        places = np.where(places < len(hauls), places, -1)
        report_strays(hauls, catch, pairs, places, option)
        check_cruises(hauls, catch, pairs, places, option)
        hauls = hauls.copy(deep=False)
        hauls.attrs = {**hauls.attrs, KEY: tuple(pairs)}
        return cls(hauls, catch, places)

    def counting(self, rows: np.ndarray) -> Self:
        """With only these rows counted. Every haul stays."""
        return replace(self, places=np.where(rows, self.places, -1))

    def report_empty(self, wanted: np.ndarray) -> None:
        """A haul that caught nothing looks like one whose catch sheet was lost."""
        empty = wanted & (np.bincount(self.places + 1, minlength=len(wanted) + 1)[1:] == 0)
        if empty.any():
            named = name_hauls(self.hauls[empty], self.hauls.attrs[KEY])
            warn(
                f"{name_rows(self.hauls, empty)}: {named}. Hauls with no row at all in "
                f"{source_of(self.rows)}: {empty.sum():,}. They count as 0 for every species; "
                "filter them out if their catch was not recorded."
            )

    def species(self, column: str, amount: str, read: Reader = catches) -> pd.Categorical:
        """Each row's species. A row with neither a species nor an amount marks an empty haul."""
        names = coded_labels(self.rows, column)
        nameless = self.rows[(names.codes < 0) & (self.places >= 0)]
        if len(nameless) and (caught := read(nameless, amount) > 0).any():
            warn(
                f"{name_rows(nameless, caught)}: {column} is blank. Catches that count for no "
                f"species: {caught.sum():,}."
            )
        return names

    def totals(
        self,
        species: pd.Categorical,
        groups: Mapping[str, Sequence[str]],
        amount: str,
        read: Reader = catches,
    ) -> sparse.csc_array:
        """Each haul's total of each group of species: 0 without a row, and NaN with a blank."""
        members = sparse.lil_array((len(species.categories), len(groups)))
        for column, group in enumerate(groups.values()):
            members[species.categories.get_indexer(group), column] = 1
        used = species.isin([name for group in groups.values() for name in group])
        used &= self.places >= 0
        rows, places, codes = self.rows[used], self.places[used], species.codes[used]
        amounts = read(rows, amount).to_numpy(float)
        sums = sparse.csc_array((amounts, (places, codes)), (len(self.hauls), members.shape[0]))
        sums.sum_duplicates()  # not every scipy does on building it
        if (blank := np.isnan(amounts)).any():
            warn(
                f"{name_rows(rows, blank)}: {amount} is blank. Catches that are unknown, and not "
                f"0: {np.isnan(sums.data).sum():,}. A result without their hauls is likely too low."
            )
        if sums.nnz < len(rows):
            report_copies(rows, number_rows([places, codes]), amounts, amount)
        return sums @ members.tocsc()

    def report_unlisted(self, rows: np.ndarray, hauls: int, name: str, amount: str) -> None:
        """Where a species' absences are written down, a haul without any row for it stands out."""
        rows = rows & (self.places >= 0)
        unlisted = hauls - np.count_nonzero(np.bincount(self.places[rows]))
        if unlisted and amount and (self.rows[amount][rows] == 0).mean() > 0.1:
            warn(
                f"{source_of(self.rows)}: {unlisted:,} stations have no row for {name}, and count "
                "as 0. If it was not looked for there, filter them out."
            )


def join_catch(
    hauls: pd.DataFrame,
    catch: pd.DataFrame | None = None,
    *,
    on: str | Sequence[str],
    species: str = "species",
    amount: str | None = None,
) -> pd.DataFrame:
    """Each haul once, with a column for each species and zeros where it was not caught.

    A haul's rows of one species, as by sex or length, are summed. A blank amount makes that sum
    unknown (NaN), never zero. Warnings count and name catches without a haul, hauls without any
    catch, and species whose names differ only in case or spacing, which are taken as one.

    Parameters
    ----------
    hauls : DataFrame
        A row for each haul. Without `catch`, one long table of both, from which the columns that
        vary within a haul are left out.
    catch : DataFrame, optional
        A row for each haul and species, or several.
    on : str or list of str
        The columns that together identify a haul. Write ``"haul=HAULJOIN"`` for one that has
        another name in `catch`.
    species : str, default "species"
        The column of species' names or codes.
    amount : str, optional
        The column of counts or weights; by default count, catch or NUM.

    Returns
    -------
    DataFrame
        The hauls in their order, then the species in the alphabet's, named as text and in the
        unit of `amount`.

    Examples
    --------
    >>> hauls = pd.DataFrame({"haul": [1, 2], "depth": [40, 85]})
    >>> catch = pd.DataFrame({"haul": [1, 1, 2], "species": ["cod", "cod", "dab"], "kg": [2, 3, 1]})
    >>> join_catch(hauls, catch, on="haul", amount="kg")
       haul  depth  cod  dab
    0     1     40  5.0  0.0
    1     2     85  0.0  1.0
    """
    rows, key = hauls if catch is None else catch, [on] if isinstance(on, str) else list(on)
    if not (isinstance(hauls, pd.DataFrame) and isinstance(rows, pd.DataFrame)):
        raise InputError("hauls and catch must be tables. Read them with habitatrf.read_table.")
    if not key:
        raise InputError("Set `on` to the columns that identify a haul.")
    species = find_column(rows, species)
    amount = find_column(rows, amount or roles.usual_amount(rows, "amount"))
    if rows is hauls:
        joined = Catch.from_long(hauls, key, "on")
        table = joined.hauls.drop(columns=[species, amount], errors="ignore")
    else:
        joined = Catch.from_two(hauls, rows, key, "on")
        joined.report_empty(np.ones(len(hauls), bool))
        table = joined.hauls
    names = joined.species(species, amount)
    every = sorted(names.categories, key=str.casefold)
    if taken := [name for name in every if name in table.columns]:
        raise InputError(
            f"{source_of(hauls)} has a column with a species' name: {listing(taken)}. Rename it."
        )
    totals = joined.totals(names, {name: [name] for name in every}, amount).toarray()
    wide = pd.concat([table, pd.DataFrame(totals, table.index, every, copy=False)], axis=1)
    wide.attrs = dict(table.attrs)
    return wide


def _filled(table: pd.DataFrame, name: str) -> pd.Categorical:
    values = coded_labels(table, name)
    refuse_rows(table, values.codes < 0, f"{name} is blank. Fill it in, or remove the row.")
    return values


def _pair(hauls: pd.DataFrame, catch: pd.DataFrame, name: str) -> tuple[str, str]:
    ours, _, theirs = (name, "", "") if has_column(hauls, name) else name.partition("=")
    return find_column(hauls, ours), find_column(catch, theirs or ours)


def _shared_key(hauls: pd.DataFrame, catch: pd.DataFrame, option: str) -> list[str]:
    shared = pd.DataFrame(hauls[[name for name in hauls.columns if has_column(catch, name)]])
    if shared.columns.empty:
        raise InputError(
            f"{source_of(hauls)} and {source_of(catch)} share no column. Set `{option}` to the "
            'hauls\' id in both, as in "haul=HAULJOIN".'
        )
    ids = id_columns(shared)
    key = usual_key(shared, ids) if ids else list(shared.columns)
    note(f"{source_of(catch)} is joined to {source_of(hauls)} by {listing(key)}.")
    return key
