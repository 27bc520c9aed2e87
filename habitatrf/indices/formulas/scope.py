"""The variables that formulas use: their values for the samples, and how a grid gives them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from habitatrf.errors import note, warn
from habitatrf.indices.formulas.arithmetic import evaluate
from habitatrf.indices.formulas.sample_places import Places
from habitatrf.indices.formulas.syntax import Node
from habitatrf.indices.index_data import holds_numbers, ordered_levels
from habitatrf.tables.columns import find_column, numbers

FACTOR_CALLS = ("factor", "as.factor", "C")


@dataclass(frozen=True)
class Source:
    """The columns that a variable comes from, and how, if it is a number."""

    columns: tuple[str, ...]
    read: Callable[[pd.DataFrame], np.ndarray] | None = None


@dataclass
class Scope:
    table: pd.DataFrame  # the user's, without the rows that were left out
    data: pd.DataFrame  # a column for each variable, the year first
    sources: dict[str, Source] = field(default_factory=dict)
    places: Places | None = None

    def __post_init__(self) -> None:
        self.data = self.data.copy()
        self.sources |= {name: Source((name,)) for name in self.data}

    @property
    def year(self) -> str:
        return self.data.columns[0]

    def is_factor(self, node: Node) -> bool:
        if node.kind == "name":
            column = find_column(self.table, node.value)
            return column == self.year or not holds_numbers(self.table, column)
        return node.kind == "call" and node.value in FACTOR_CALLS

    def factor(self, node: Node) -> str:
        """The name of the variable that holds a column's levels."""
        if node.kind == "call" and node.value in FACTOR_CALLS and len(node.children) == 1:
            node = node.children[0]
        if node.kind != "name":
            node.refuse("one column's name should stand here.")
        column = find_column(self.table, node.value)
        name = column if self.is_factor(node) else f"factor({column})"
        if name not in self.data:
            self.data[name] = (
                ordered_levels(self.table, column).cat.remove_unused_categories().array
            )
            self.sources[name] = Source((column,))
        return name

    def number(self, node: Node) -> tuple[str, float]:
        """The variable's name, and its value where each column in it is at its mean."""
        columns = tuple(find_column(self.table, name.value) for name in node.names())
        if not columns:
            node.refuse("a column should stand here.")
        for mention, column in zip(node.names(), columns, strict=True):
            if column == self.year:
                mention.refuse(f"{column} is always a factor, with an effect for each year.")
            if not holds_numbers(self.table, column):
                mention.refuse(f"{column} holds labels, where numbers are needed.")
        name = columns[0] if node.kind == "name" else node.text
        if name in self.sources and self.sources[name].read is None:
            name = f"I({name})"
        self.data[name] = evaluate(node, self.table)
        self.sources[name] = Source(columns, lambda table: evaluate(node, table))
        means = pd.DataFrame({column: [numbers(self.table, column).mean()] for column in columns})
        return name, float(evaluate(node, means)[0])

    def locate(self, call: Node, in_degrees: bool | None) -> list[str]:
        """The names of the variables that hold the places which a term gives."""
        if [argument.kind for argument in call.arguments] != ["name", "name"]:
            call.refuse(f"{call.value}() takes two columns of coordinates, as in field(lon, lat).")
        x, y = (find_column(self.table, argument.value) for argument in call.arguments)
        if self.places is None:
            self.places = Places.of(self.table, x, y, in_degrees)
            self.data[self.places.plane] = self.places.flat(self.places.read(self.table))
        contrary = in_degrees not in (None, self.places.centre is not None)
        if contrary or {x, y} != {self.places.x, self.places.y}:
            call.refuse("every field must lie on the coordinates of the first.")
        return self.places.plane

    def remark_on_line(self, name: str) -> None:
        """Codes are easily taken for measurements, in R as here."""
        values = self.data[name]
        if not (values % 1).any() and 2 < values.nunique() <= min(100, len(values) / 20):
            warn(f"{name} is fitted as a straight line. If it holds codes, write factor({name}).")
        else:
            note(f"{name} is fitted as a straight line.")
