"""What each part of a model is asked to hold: factors to choose among, or a formula."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, listing, note, warn
from habitatrf.glm.terms import Factor, Term, is_plain, parts_of
from habitatrf.indices.families import Candidates
from habitatrf.indices.formulas.formula import Formula
from habitatrf.indices.formulas.scope import Scope
from habitatrf.indices.selection import EntryRule
from habitatrf.options import Columns
from habitatrf.tables.columns import find_column


@dataclass(frozen=True)
class Request:
    """For one part."""

    factors: Sequence[str] = ()
    formula: Formula | None = None
    rule: EntryRule | None = None

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        factors: Columns | None,
        formula: str | None,
        rule: EntryRule | None,
        otherwise: Self | None = None,
    ) -> Self:
        if factors and formula is not None:
            raise InputError(
                "Give either `factors` or a `formula`. In a formula, write a factor by its name, "
                "or as factor(month) if it holds numbers."
            )
        if formula is not None:
            return cls(formula=Formula.read(formula, table))
        if factors is None and otherwise:
            return otherwise
        return cls(columns_named(table, factors), rule=rule)

    @property
    def columns(self) -> Collection[str]:
        return self.formula.columns if self.formula else self.factors

    def candidates(self, scope: Scope) -> Candidates:
        terms: list[Term] = [Factor(name) for name in dict.fromkeys([scope.year, *self.factors])]
        year, *others = self.formula.terms(scope) if self.formula else terms
        constant = [term for term in others if _is_constant(term, scope.data)]
        if constant:
            warn(f"Left out for having only one level: {listing(term.name for term in constant)}.")
        return Candidates([year, *(term for term in others if term not in constant)], self.rule)


def columns_named(table: pd.DataFrame, names: Columns | None) -> list[str]:
    names = [names] if isinstance(names, str) else names or ()
    return list(dict.fromkeys(find_column(table, name) for name in names))


def response_column(table: pd.DataFrame, response: str, year: str, parts: Sequence[Request]) -> str:
    """As given, or as a formula has it left of its ~."""
    named = {part.formula.response for part in parts if part.formula and part.formula.response}
    if response != "count" or not named:
        named.add(find_column(table, response))
    if len(named) > 1:
        raise InputError(f"The response is given as {' and as '.join(sorted(named))}. Name one.")
    response = named.pop()
    if response == year or any(response in part.columns for part in parts):
        raise InputError(f"{response} is the response, so it cannot also be the year or a factor.")
    return response


def offset_effort(
    table: pd.DataFrame, presence: Request, abundance: Request, has_effort: bool
) -> np.ndarray:
    """An offset is the effort by another name, and so belongs to the catches alone."""
    if presence.formula and presence is not abundance:
        shared = [node.text for node in abundance.formula.offsets] if abundance.formula else []
        for offset in presence.formula.offsets:
            if offset.text not in shared:
                offset.refuse("presence takes no offset. Give it to the positive part.")
    if not (abundance.formula and abundance.formula.offsets):
        return np.ones(len(table))
    if has_effort:
        abundance.formula.offsets[0].refuse("the effort is given too, and would count twice.")
    note("The offset is taken as the logarithm of the effort. It is no term of a presence part.")
    return abundance.formula.effort(table)


def _is_constant(term: Term, data: pd.DataFrame) -> bool:
    return any(
        len(data[list(part.variables)].drop_duplicates()) == 1
        for part in (parts_of(term) if is_plain(term) else [term])
    )
