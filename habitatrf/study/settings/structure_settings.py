"""The study file's [structures] section."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from habitatrf.covariates.structure_sizes import BREAKS
from habitatrf.covariates.structures import MergedStructures, merge_structures
from habitatrf.io.vector.features import read_rows
from habitatrf.study.settings.section import Length, OneOrMany, Section
from habitatrf.study.settings.sources import FileSource, require_distinct_labels

Size = Literal["small", "medium", "large", "extra-large"]


class RegisterSettings(FileSource):
    name: str | None = None
    """By default, its file's."""
    removed: str | None = None
    """A column that is filled in (and not "no") for structures that are gone."""
    weight: str | None = None
    """The column of weights. Zero is unknown."""
    weight_unit: Literal["t", "kg", "lb", "short_ton", "long_ton"] = "t"
    """Of that column."""
    type: str | None = None
    """A column, for `weight_by_type` and for imputation."""
    size: Size | None = None
    """For entries that have no weight."""

    @property
    def label(self) -> str:
        return self.name or self.path.name

    def read(self) -> dict[str, object]:
        rows = read_rows(
            self.path, crs=self.crs, layer=self.layer, x=self.x, y=self.y, **self.table_options
        )
        keys = {"removed", "weight", "weight_unit", "type", "size", "where", "where_not"}
        return {"source": rows, **self.model_dump(include=keys)}


class StructureSettings(Section):
    registers: Annotated[list[RegisterSettings], OneOrMany, Field(min_length=1)]
    """The sources. An entry that an earlier one lists is dropped from the later."""
    same_within: Length = "100m"
    """Entries of different registers within this length are one structure."""
    breaks: tuple[float, float, float] = BREAKS
    """Tonnes between small, medium, large and extra-large."""
    weight_by_type: dict[str, float] = {}
    """Tonnes, for entries that have a type but no weight."""

    @model_validator(mode="after")
    def _distinct_names(self) -> Self:
        require_distinct_labels("registers", [register.label for register in self.registers])
        return self

    def merge(self) -> MergedStructures:
        return merge_structures(
            {register.label: register.read() for register in self.registers},
            same_within=self.same_within,
            breaks=self.breaks,
            weight_by_type=self.weight_by_type,
        )
