"""A draft's sections, and how they are written."""

import json
import re
import textwrap
from dataclasses import dataclass, field
from typing import Any, Self

MARK = "GUESS"


@dataclass
class Guesses:
    """One section. No key can be set without the reason for it."""

    heading: str
    keys: dict[str, tuple[Any, str]] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    def guess(self, why: str, **keys: Any) -> Self:
        self.keys |= {key: (value, why) for key, value in keys.items()}
        return self

    def __str__(self) -> str:
        if not (self.keys or self.remarks):
            return ""
        lines, last = [self.heading], None
        for key, (value, why) in self.keys.items():
            line, reason = f"{key} = {written(value)}", "as above" if why == last else why
            lines += [f"{line}  # {MARK}: {' '.join(reason.split())}"]
            last = why
        return "\n".join(lines + list(map(comment, self.remarks)))


def comment(text: str) -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return textwrap.fill(printable, 100, initial_indent="# ", subsequent_indent="#   ")


def written(value: Any) -> str:
    """
    >>> written({"path": "a b.csv", "where": {"Reef type": ["rig"]}, "to": float("inf")})
    '{ path = "a b.csv", where = { "Reef type" = ["rig"] }, to = inf }'
    """
    if isinstance(value, dict):
        if list(value) == ["path"]:
            return written(value["path"])
        keys = (key if re.fullmatch(r"[\w-]+", key, re.ASCII) else written(key) for key in value)
        pairs = (f"{key} = {written(item)}" for key, item in zip(keys, value.values(), strict=True))
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(written, value))}]"
    return f"{value:.10g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
