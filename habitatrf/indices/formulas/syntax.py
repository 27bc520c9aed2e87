"""A formula's text as a tree, each node of which knows its place in the text."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NoReturn

from habitatrf.errors import InputError

_TOKEN = re.compile(
    r"""(?P<number>(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?L?(?![\w.]))
    |(?P<name>[\w.]+|`[^`]+`)|(?P<text>"[^"]*"|'[^']*')|(?P<sign>\*\*|\S)""",
    re.VERBOSE,
)
_BINDING = {"~": 1, "|": 2, "+": 3, "-": 3, "*": 4, "/": 4, ":": 5, "^": 7}
_NEGATION = 6
_MOST_TOKENS = 500  # keeps the tree shallow enough to walk


@dataclass(frozen=True)
class Node:
    kind: str  # "name", "number", "text", "call", "=", "()", "negative", "end", or an operator
    value: str
    source: str
    start: int
    end: int
    children: tuple["Node", ...] = ()

    @property
    def text(self) -> str:
        return " ".join(self.source[self.start : self.end].split())

    @property
    def arguments(self) -> list["Node"]:
        return [child for child in self.children if child.kind != "="]

    def keywords(self, *allowed: str) -> dict[str, "Node"]:
        found = {}
        for child in self.children:
            if child.kind == "=":
                if child.value not in allowed or child.value in found:
                    takes = f"{', '.join(allowed)}, each once" if allowed else "no named argument"
                    child.refuse(f"{self.value}() takes {takes}.")
                found[child.value] = child.children[0]
        return found

    def names(self) -> Iterator["Node"]:
        """The columns that it mentions."""
        if self.kind == "name":
            yield self
        if self.kind != "=" or self.value == "by":
            for child in self.children:
                yield from child.names()

    def refuse(self, problem: str) -> NoReturn:
        marks = " " * self.start + "^" * max(1, self.end - self.start)
        raise InputError(f"In the formula: {problem}\n    {self.source}\n    {marks}")


def parse(text: str) -> Node:
    """The tree of a formula, with R's precedence.

    >>> [child.text for child in parse("zone * s(depth, k = 5) + (1 | boat)").children]
    ['zone * s(depth, k = 5)', '(1 | boat)']
    """
    if not isinstance(text, str):
        raise InputError(f'A formula is text, such as "s(depth) + (1 | vessel)", not {text!r}.')
    parser = _Parser(re.sub(r"^(\s*)~", r"\1 ", re.sub(r"\s", " ", text)))
    tree = parser.expression(0)
    parser.expect("end", "a + is missing before this, or a bracket is one too many.")
    return tree


class _Parser:
    def __init__(self, source: str) -> None:
        self._source = source
        self._tokens = [_token(match) for match in _TOKEN.finditer(source)]
        if len(self._tokens) > _MOST_TOKENS:
            self._tokens[_MOST_TOKENS].refuse("it is too long. Use fewer terms.")
        self._tokens.append(Node("end", "", source, len(source), len(source)))

    def expect(self, kind: str, problem: str) -> Node:
        if self._tokens[0].kind != kind:
            self._tokens[0].refuse(problem)
        return self._tokens.pop(0)

    def expression(self, binding: int) -> Node:
        left = self._operand()
        while _BINDING.get(self._tokens[0].kind, 0) > binding:
            sign = self._tokens.pop(0).kind
            right = self.expression(_BINDING[sign] - (sign == "^"))
            left = Node(sign, sign, self._source, left.start, right.end, (left, right))
        return left

    def _operand(self) -> Node:
        first = self._tokens.pop(0)
        if first.kind == "-":
            inner = self.expression(_NEGATION)
            return Node("negative", "", self._source, first.start, inner.end, (inner,))
        if first.kind == "(":
            return self._closed("()", first, [self.expression(0)])
        if first.kind not in ("name", "number", "text"):
            first.refuse("a column or a term should stand here. Put odd names in backticks.")
        if first.kind != "name" or self._tokens[0].kind != "(":
            return first
        arguments: list[Node] = []
        while self._tokens[0].kind == ("," if arguments else "("):
            self._tokens.pop(0)
            arguments.append(self._argument())
        return self._closed("call", first, arguments)

    def _argument(self) -> Node:
        if [token.kind for token in self._tokens[:2]] != ["name", "="]:
            return self.expression(0)
        name, _ = self._tokens.pop(0), self._tokens.pop(0)
        value = self.expression(0)
        return Node("=", name.value, self._source, name.start, value.end, (value,))

    def _closed(self, kind: str, first: Node, children: list[Node]) -> Node:
        last = self.expect(")", "a closing bracket is missing here.")
        return Node(kind, first.value, self._source, first.start, last.end, tuple(children))


def _token(match: re.Match[str]) -> Node:
    kind, value = str(match.lastgroup), match.group()
    if kind == "sign":
        kind = "^" if value == "**" else value
    elif value[0] in "`\"'":
        value = value[1:-1]
    return Node(kind, value.rstrip("L") if kind == "number" else value, match.string, *match.span())
