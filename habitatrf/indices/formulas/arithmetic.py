"""The sums that a formula may do on columns. Nothing else is ever evaluated."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from habitatrf.errors import suggest
from habitatrf.indices.formulas.syntax import Node
from habitatrf.tables.columns import numbers, refuse_rows

FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "I": np.positive,
    "abs": np.abs,
    "as.numeric": np.positive,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "sqrt": np.sqrt,
}
_OPERATORS: dict[str, Callable[..., np.ndarray]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "negative": np.negative,
    "()": np.positive,
}


def evaluate(node: Node, table: pd.DataFrame) -> np.ndarray:
    with np.errstate(all="ignore"):
        values = _values(node, table)
    problem = f"{node.text} has no finite value. Correct these rows, or filter them out."
    refuse_rows(table, ~np.isfinite(values), problem)
    return values


def _values(node: Node, table: pd.DataFrame) -> np.ndarray:
    if node.kind == "name":
        return numbers(table, node.value).to_numpy()
    if node.kind == "number":
        return np.full(len(table), float(node.value))
    if node.kind in _OPERATORS:
        return _OPERATORS[node.kind](*(_values(child, table) for child in node.children))
    if node.kind != "call":
        node.refuse("a number, or a column of numbers, should stand here.")
    if node.value not in FUNCTIONS:
        node.refuse(f"{node.value}() cannot be used here. {suggest(node.value, FUNCTIONS)}")
    if len(node.children) != 1:
        node.refuse(f"{node.value}() takes one argument.")
    return FUNCTIONS[node.value](_values(node.children[0], table))
