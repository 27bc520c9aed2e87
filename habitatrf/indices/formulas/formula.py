"""From a formula's tree to the terms of a model."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Self

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, suggest
from habitatrf.glm.terms import Factor, Number, Product, Term, is_plain, parts_of
from habitatrf.indices.formulas.arithmetic import FUNCTIONS, evaluate
from habitatrf.indices.formulas.scope import FACTOR_CALLS, Scope
from habitatrf.indices.formulas.syntax import Node, parse
from habitatrf.indices.formulas.vocabulary import TERMS, random_effect
from habitatrf.tables.columns import find_column, refuse_rows

_MOST_COLUMNS = 5000
_MOST_PARTS = 5


@dataclass(frozen=True)
class Formula:
    response: str | None  # left of the ~
    summands: list[Node]
    offsets: list[Node]
    columns: dict[str, bool]  # and whether each may be a measurement

    @classmethod
    def read(cls, text: str, table: pd.DataFrame) -> Self:
        tree, response = parse(text), None
        if tree.kind == "~":
            left, tree = tree.children
            if left.kind != "name":
                left.refuse("the response is one column as it stands. The family does the rest.")
            response = _column(left, table)
        summands = list(_summands(tree))
        offsets = [node for node in summands if (node.kind, node.value) == ("call", "offset")]
        columns = {_column(name, table): False for name in tree.names()}
        columns |= {_column(name, table): True for name in _measurements(tree)}
        return cls(response, [node for node in summands if node not in offsets], offsets, columns)

    def effort(self, table: pd.DataFrame) -> np.ndarray:
        """What the offsets are the logarithm of."""
        effort = np.ones(len(table))
        for offset in self.offsets:
            if len(offset.children) != 1:
                offset.refuse("offset() takes one argument, as in offset(log(effort)).")
            logs = evaluate(offset.children[0], table)
            problem = f"{offset.text} is too large for a logarithm. Write offset(log(...))."
            refuse_rows(table, abs(logs) > 50, problem)
            effort *= np.exp(logs)
        return effort

    def terms(self, scope: Scope) -> list[Term]:
        """The year, and then the others as they are written, each after its margins."""
        terms: dict[frozenset[str], Term] = {frozenset([scope.year]): Factor(scope.year)}
        for node in self.summands:
            for term in _terms(node, scope):
                key = (
                    frozenset(part.name for part in parts_of(term))
                    if is_plain(term)
                    else frozenset([term.name])
                )
                if key in terms and not is_plain(term):
                    node.refuse(f"{term.name} stands twice.")
                factors = [part.name for part in parts_of(term) if isinstance(part, Factor)]
                if is_plain(term) and prod(scope.data[factors].nunique()) > _MOST_COLUMNS:
                    node.refuse(f"{term.name} has too many levels. Write (1 | {term.name}).")
                terms.setdefault(key, term)
        return list(terms.values())


def _column(name: Node, table: pd.DataFrame) -> str:
    try:
        return find_column(table, name.value)
    except InputError as error:
        problem = str(error)
    name.refuse(problem)


def _measurements(node: Node) -> Iterator[Node]:
    """The names that stand outside factors and random effects, where 9999 may be a true code."""
    is_random = node.kind == "|" or any(
        child.kind == "=" and child.children[0].value == "re" for child in node.children
    )
    if node.kind == "name":
        yield node
    elif not (is_random or node.kind == "=" or node.value in FACTOR_CALLS):
        for child in node.children:
            yield from _measurements(child)


def _summands(node: Node) -> Iterator[Node]:
    """With an effect for each year, an intercept makes no difference."""
    if node.kind == "+":
        for child in node.children:
            yield from _summands(child)
    elif node.kind == "-":
        if node.children[1].text != "1":
            node.children[1].refuse("a term cannot be taken away. Write only those that you want.")
        yield from _summands(node.children[0])
    elif node.text.replace(" ", "") not in ("0", "1", "-1"):
        yield node


def _terms(node: Node, scope: Scope) -> list[Term]:
    if node.kind == "()" and node.children[0].kind == "|":
        effect, groups = node.children[0].children
        if effect.text != "1":
            effect.refuse("only intercepts can be random, as in (1 | vessel).")
        return [random_effect(nodes, scope) for nodes in _nesting(groups)]
    if node.kind == "()":
        return [term for inner in _summands(node.children[0]) for term in _terms(inner, scope)]
    if node.kind in ("*", ":", "/"):
        return _crossed(node, scope)
    if node.kind == "call" and node.value in TERMS:
        return TERMS[node.value](node, scope)
    if scope.is_factor(node):
        return [Factor(scope.factor(node))]
    if node.kind == "call" and node.value not in FUNCTIONS:
        known = [*TERMS, "factor", *FUNCTIONS]
        hint = (
            "Write s(x, y), or field(x, y)."
            if node.value in ("te", "ti", "t2")
            else suggest(node.value, known)
        )
        node.refuse(f"{node.value}() cannot be used here. {hint}")
    if node.kind not in ("name", "call"):
        hints = {"|": "Write it in brackets, as (1 | vessel).", "^": "Write a power as I(depth^2)."}
        node.refuse(f"this is no term. {hints.get(node.kind, 'Name a column, without quotes.')}")
    name, typical = scope.number(node)
    if node.kind == "name":
        scope.remark_on_line(name)
    return [Number(name, typical)]


def _nesting(node: Node) -> list[list[Node]]:
    """The groups of a random effect: a:b is one, and a/b is a and then a:b."""
    if node.kind not in (":", "/"):
        return [[node]]
    outer, inner = (_nesting(child) for child in node.children)
    return outer * (node.kind == "/") + [outer[-1] + nodes for nodes in inner]


def _crossed(node: Node, scope: Scope) -> list[Term]:
    sides = [_terms(child, scope) for child in node.children]
    for child, terms in zip(node.children, sides, strict=True):
        if not terms or not all(map(is_plain, terms)):
            child.refuse("only factors and numbers interact. Smooths and fields take by =.")
    left, right = sides
    # A factor's own columns lie within its interactions', so adding them changes no fit.
    terms = {"*": left + right, "/": left, ":": []}[node.kind][:]
    for one, other in product(left, right):
        parts = list({part.name: part for part in (*parts_of(one), *parts_of(other))}.values())
        if len(parts) > _MOST_PARTS:
            node.refuse("too many columns interact here.")
        choices = [(False, True) if isinstance(part, Factor) else (True,) for part in parts]
        for kept in sorted(product(*choices), key=sum):
            chosen = tuple(part for part, keep in zip(parts, kept, strict=True) if keep)
            name = ":".join(part.name for part in chosen)
            terms += [Product(name, chosen)] if len(chosen) > 1 else chosen
    return terms
