"""The terms that a formula can call by name."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from habitatrf.errors import suggest, warn
from habitatrf.glm.smooths import BASES, Smooth
from habitatrf.glm.spatial_field import Field
from habitatrf.glm.terms import Factor, Level, Number, Product, RandomEffect, Term
from habitatrf.indices.formulas.scope import Scope
from habitatrf.indices.formulas.syntax import Node

_KNOTS, _MOST_KNOTS = 200, 2000
_TRUTH = {"TRUE": True, "T": True, "True": True, "FALSE": False, "F": False, "False": False}


def random_effect(nodes: list[Node], scope: Scope) -> RandomEffect:
    names = list(dict.fromkeys(scope.factor(node) for node in nodes))
    if names == [scope.year]:
        nodes[0].refuse(
            f"{scope.year} is always a factor, with an effect of its own for each year."
        )
    label = ":".join(scope.sources[name].columns[0] for name in names)
    return RandomEffect(f"(1 | {label})", pd.MultiIndex.from_frame(scope.data[names]).unique())


def _smooth(call: Node, scope: Scope) -> list[Term]:
    options = call.keywords("k", "bs", "by", "period")
    kind = options["bs"].value if "bs" in options else "cc" if "period" in options else "tp"
    if kind == "re" and call.arguments and len(options) == 1:
        return [random_effect(call.arguments, scope)]
    if kind not in BASES:
        options["bs"].refuse(f"this basis is not known here. {suggest(kind, [*BASES, 're'])}")
    if not 1 <= len(call.arguments) <= 1 + (kind == "tp"):
        call.refuse('s() takes one column, or two with bs = "tp".')
    if "period" in options and kind != "cc":
        options["period"].refuse('a period belongs to bs = "cc".')
    names, typical = zip(*map(scope.number, call.arguments), strict=True)
    points, least = scope.data[list(names)], len(names) + 2
    if len(points.drop_duplicates()) <= least or (points.nunique() < 2).any():
        call.refuse("there are too few different values for a smooth. Use a factor or a line.")
    size = _whole(options.get("k"), 10 if len(names) == 1 else 30, least + (kind == "cc"), 300)
    ends = _cycle(points[names[0]], options.get("period")) if kind == "cc" else None
    smooth = Smooth(f"s({', '.join(names)})", names, typical, size, kind, ends)
    if "by" not in options:
        return [smooth]
    by = _by(options["by"], scope)
    levels = scope.data[by].cat.categories
    confined = [
        Product(f"{smooth.name}:{by} = {level}", (Level(by, level, 1 / len(levels)), smooth))
        for level in levels
    ]
    return [Factor(by), *confined]


def _cycle(values: pd.Series, period: Node | None) -> tuple[float, float]:
    first, last = float(values.min()), float(values.max())
    if period is None:
        warn(
            f"The cycle of {values.name} is taken to run from {first:g} to {last:g}, which are "
            "then the same point. State its length, as in s(month, period = 12)."
        )
        return first, last
    if period.kind != "number" or float(period.value) < last - first:
        period.refuse(f"the period must be a number that spans the values, {first:g} to {last:g}.")
    return first, first + float(period.value)


def _field(call: Node, scope: Scope) -> list[Term]:
    options = call.keywords("by", "k", "degrees")
    stated = options.get("degrees")
    if stated and stated.value not in _TRUTH:
        stated.refuse("degrees is TRUE or FALSE.")
    places = scope.data[scope.locate(call, _TRUTH[stated.value] if stated else None)]
    if len(places.drop_duplicates()) < 5:
        call.refuse("there are too few different places for a field. Use a factor.")
    label = ", ".join(argument.value for argument in call.arguments)
    field = Field.on(f"field({label})", places, _whole(options.get("k"), _KNOTS, 5, _MOST_KNOTS))
    if "by" not in options:
        return [field]
    by = _by(options["by"], scope)
    return [Product(f"field({label}, by = {by})", (Factor(by), field))]


def _polynomial(call: Node, scope: Scope) -> list[Term]:
    degree = [*call.arguments[1:], *call.keywords("degree").values()]
    if len(degree) != 1 or not call.arguments:
        call.refuse("poly() takes a column and a degree, as in poly(depth, 2).")
    return _powers(call, scope, _whole(degree[0], 2, 1, 5))


def _scaled(call: Node, scope: Scope) -> list[Term]:
    if len(call.children) != 1:
        call.refuse("scale() takes one column.")
    return _powers(call, scope, 1)


def _powers(call: Node, scope: Scope, degree: int) -> list[Term]:
    """Of a variable in standard deviations from its mean."""
    name, typical = scope.number(call.children[0])
    mean, sd, source = scope.data[name].mean(), scope.data[name].std() or 1, scope.sources[name]

    def term(power: int) -> Term:
        def read(table: pd.DataFrame) -> np.ndarray:
            assert source.read
            return ((source.read(table) - mean) / sd) ** power

        label = f"scale({name})" + f"^{power}" * (power > 1)
        scope.data[label], scope.sources[label] = read(scope.table), replace(source, read=read)
        return Number(label, ((typical - mean) / sd) ** power)

    return [term(power) for power in range(1, degree + 1)]


def _by(node: Node, scope: Scope) -> str:
    if not scope.is_factor(node):
        node.refuse(f"by takes a factor. If these are codes, write factor({node.text}).")
    return scope.factor(node)


def _whole(node: Node | None, default: int, least: int, most: int) -> int:
    if node is None:
        return default
    if node.kind != "number" or float(node.value) not in range(least, most + 1):
        node.refuse(f"a whole number from {least} to {most} should stand here.")
    return int(float(node.value))


TERMS: dict[str, Callable[[Node, Scope], list[Term]]] = {
    "field": _field,
    "poly": _polynomial,
    "s": _smooth,
    "scale": _scaled,
}
