"""Which species are asked for, and what the catch table calls them."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

import pandas as pd

from habitatrf.errors import InputError, listing, note, suggest, warn
from habitatrf.tables.column_roles import SPECIES, columns_for
from habitatrf.tables.columns import find_column, plain_label, source_of


@dataclass(frozen=True)
class SpeciesChoice:
    names: Sequence[str] = ()
    column: str | None = None
    table: pd.DataFrame | None = None  # a row for each species, with its codes and names
    min_share: float | None = None

    def __bool__(self) -> bool:
        return bool(self.names) or self.min_share is not None

    def column_in(self, rows: pd.DataFrame) -> str | None:
        """The column named; or, of those with a usual name, the one that knows the species."""
        if self.column:
            return find_column(rows, self.column)
        known = {_plain(part) for name in self.names for part in (name, *name.split(","))}
        for _, column in () if self.table is None else self.table.items():
            known |= _distinct(column)
        usual = [name for name in columns_for(rows, *SPECIES) if rows[name].notna().any()]
        return max(usual, key=lambda name: len(known & _distinct(rows[name])), default=None)

    def groups(self, caught: Iterable[str], source: str) -> dict[str, list[str]]:
        """For each species, under the name it was asked by, its labels among those `caught`.

        One that only the table of species knows has none.
        """
        own = {_plain(label): label for label in caught}
        if not self.names:
            return {label: [label] for label in sorted(own.values(), key=str.casefold)}
        table = pd.DataFrame() if self.table is None else self.table
        plain = table.astype(object).map(_plain, na_action="ignore")
        known = {*own, *plain.to_numpy().ravel()}
        names = {_plain(name): name for name in _split(self.names, known)}
        link = self._link(plain, own, source)
        # A number may be one species' code and another's id: most of the names settle which.
        columns = sorted(plain, key=lambda column: -len(names.keys() & set(plain[column])))
        groups = {}
        for key, name in names.items():
            if key not in known:
                raise InputError(self._unknown(name, own.values(), source))
            column = next((column for column in columns if (plain[column] == key).any()), None)
            found = [key] if column is None else plain.loc[plain[column] == key, link].unique()
            groups[name] = [own[label] for label in found if label in own]
        if link is not None:
            meant = (f"{name} = {' + '.join(group) or 'none'}" for name, group in groups.items())
            note(f"By {link} in {source_of(table)}: {listing(meant, 100)}.")
        _report_lookalikes([label for group in groups.values() for label in group], own, source)
        return groups

    def _unknown(self, name: str, caught: Collection[str], source: str) -> str:
        if self.table is not None:
            choices = [*caught, *self.table.astype(object).stack().dropna()]
            return (
                f"{source}, with {source_of(self.table)}, has no {name!r}. {suggest(name, choices)}"
            )
        if name.isdigit() and not any(label.isdigit() for label in caught):
            return f"{source} has no {name!r}. To choose by codes, give them as `species_table`."
        return f"{source} has no {name!r}. {suggest(name, caught)}"

    def _link(self, plain: pd.DataFrame, caught: Collection[str], source: str) -> str | None:
        """The column of the species' table that holds most of the catch's own labels."""
        if self.table is None:
            return None
        shared = {name: len(set(plain[name]).intersection(caught)) for name in plain.columns}
        if not any(shared.values()):
            raise InputError(
                f"No column of {source_of(self.table)} holds the species of {source}. Check the "
                "file, and `species_column`."
            )
        return max(shared, key=shared.__getitem__)


def _plain(label: object) -> str:
    """Spreadsheets drop a code's leading zeros."""
    text = plain_label(label)
    return text.lstrip("0") or "0" if text.isdigit() else text


def _distinct(column: pd.Series) -> set[str]:
    return set(map(_plain, column.dropna().unique()))


def _report_lookalikes(chosen: list[str], caught: dict[str, str], source: str) -> None:
    """A slip of the pen, or "Gadus morhua L.", takes catches from a species without a trace."""
    others = [key for key, label in caught.items() if label not in chosen]
    alike = []
    for label in chosen:
        if not (key := _plain(label)).isdigit():
            near = set(get_close_matches(key, others, cutoff=0.92))
            near |= {other for other in others if " " in key and key in other}
            alike += [f"{caught[other]!r} as {label!r}" for other in sorted(near)]
    if alike:
        warn(
            f"{source}: these names are alike, but do not count: {listing(alike, 6)}. If they "
            "are one species, spell them the same."
        )


def _split(names: Iterable[str], known: Collection[object]) -> list[str]:
    """Commas part names, unless they are part of one, as in "Flounder, arrowtooth"."""
    parts = ([name] if _plain(name) in known else name.split(",") for name in names)
    return [name.strip() for several in parts for name in several if name.strip()]
