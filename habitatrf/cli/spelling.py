"""The library's messages name arguments. Here they are put as the running command takes them."""

import json
import re
from collections.abc import Mapping
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any

FLAGS: ContextVar[Mapping[str, str]] = ContextVar("flags")  # by the argument that each sets


def as_typed(message: str, flags: Mapping[str, str] | None = None) -> str:
    """Each `argument` as its flag; or, where the command has none, as a study file's key."""
    return re.sub(r"`(\w+)(?: = ([^`]+))?`", partial(_spelled, flags or FLAGS.get({})), message)


def _spelled(flags: Mapping[str, str], named: re.Match[str]) -> str:
    flag = flags.get(named[1])
    try:
        value = json.loads(named[2])
    except (TypeError, ValueError):
        return flag if flag and not named[2] else named[0]
    if not flag:
        return f"`{named[1]} = {as_toml(value)}`"
    if isinstance(value, bool):
        return flag if value else f"--no{flag[1:]}"
    if isinstance(value, dict):
        value = [re.sub("=(?=[<>!])", "", f"{key}={item}", count=1) for key, item in value.items()]
    texts = map(str, value if isinstance(value, list) else [value])
    return " ".join(
        f"{flag} {text}" if re.fullmatch(r"\w[\w.=-]*", text) else f'{flag} "{text}"'
        for text in texts
    )


def as_toml(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(as_toml, value))}]"
    if isinstance(value, dict):
        pairs = (f"{as_toml(key)} = {as_toml(item)}" for key, item in value.items())
        return f"{{{', '.join(pairs)}}}"
    return json.dumps(value, ensure_ascii=False, default=lambda path: str(Path(path).absolute()))
