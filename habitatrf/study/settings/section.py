"""What every section of a study file shares."""

from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)

from habitatrf.errors import suggest
from habitatrf.frame import parse_crs
from habitatrf.units import to_metres


class Section(BaseModel):
    """Unknown keys are refused, with the nearest known one."""

    model_config = ConfigDict(extra="forbid", frozen=True)
    shorthand: ClassVar[str | None] = None  # the key that a bare text stands for

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if cls.shorthand and isinstance(given, str):
            return {cls.shorthand: given}
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}. {suggest(key, cls.model_fields)}")
        return given

    def given(self, *keys: str) -> list[str]:
        """Those of the keys that the user set."""
        return [key for key in keys if key in self.model_fields_set]


def _beside_study(path: Path, info: ValidationInfo) -> Path:
    path = Path(str(path).replace("\\", "/"))  # a study written on Windows runs anywhere
    return Path((info.context or {}).get("folder", ".")) / path.expanduser()


def _known_crs(crs: str | int) -> str | int:
    parse_crs(crs)
    return crs


def _length(length: str | float, info: ValidationInfo) -> str | float:
    to_metres(length, str(info.field_name))
    return length


def _as_whole(given: Any) -> Any:
    is_whole = isinstance(given, str) and given.isdecimal()
    return int(given) if is_whole or (isinstance(given, float) and given.is_integer()) else given


def _as_list(given: Any) -> Any:
    return given if isinstance(given, list) else [given]


# A path that is checksummed, and is relative to the study file.
InputPath = Annotated[Path, AfterValidator(_beside_study)]
Crs = Annotated[str | int, AfterValidator(_known_crs)]
Length = Annotated[str | float, AfterValidator(_length)]
Whole = Annotated[int, Field(strict=True), BeforeValidator(_as_whole)]  # true is not 1
Count = Annotated[Whole, Field(ge=1)]
OneOrMany = BeforeValidator(_as_list)
