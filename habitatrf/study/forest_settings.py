"""The study file's sections on fitting and explaining the model."""

from typing import Annotated

from pydantic import Field

from habitatrf.study.section import Count, Section


class ForestSettings(Section):
    n_forests: Annotated[int, Field(ge=2, strict=True)] = 10
    n_trees: Count = 1000
    max_features: Count = 4
    max_per_class: Count = 10_000


class InsightSettings(Section):
    pass
