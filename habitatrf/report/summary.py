"""What a stage hands to later stages, to summary.json and to the reader."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

from pydantic import BaseModel

Lines = list[tuple[str, str]]  # each a label and a text
Figures = dict[str, float | str | None]


class Summary(BaseModel):
    """Its fields are keys of summary.json. One that is not given is not stored."""

    section: ClassVar[str] = ""  # the key that they stand under, if any

    @classmethod
    def of(cls, content: Mapping[str, Any]) -> Self:
        return cls.model_validate(content[cls.section] if cls.section else content)

    def stored(self) -> dict[str, Any]:
        content = self.model_dump(exclude_unset=True)
        return {self.section: content} if self.section else content

    def lines(self) -> Lines:
        """For the end of a run."""
        return []

    def facts(self) -> Lines:
        """For the head of the page."""
        return []

    def figures(self) -> Figures:
        """For the table that compares species, by their headings."""
        return {}
