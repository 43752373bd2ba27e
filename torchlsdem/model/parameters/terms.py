"""Which columns of a design a user's words name.

A column's label is its term as formulaic prints it: `sin(2*pi*t)` becomes `sin(2 * pi * t)`, and backticks
go. So a name is put through the parser that the formula went through, and then compared factor by factor.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from torchlsdem.model.parameters.formulas import factors_of

_PIECE = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|\[[^]]*\]|.""", re.DOTALL)
_LEVEL = re.compile(r"(.*?)\s*(?:\[([^]]*)\])?", re.DOTALL)


class _Factor(NamedTuple):
    text: str  # as in a label
    level: str | None = None  # one category, or one column of a basis; None for all of them


class Varied(NamedTuple):
    """An item of `random`, such as "rate[a,a]:t". What it leaves out is empty."""

    parameter: str
    entry: str
    term: str

    @classmethod
    def parse(cls, text: str) -> "Varied":
        if found := re.fullmatch(r"([^:\[]*)\[(.*?)\]\s*(?::(.*))?", text.strip()):
            return cls(*(part.strip() for part in found.groups("")))
        name, _, term = text.partition(":")
        return cls(name.strip(), "", term.strip())


def terms_named(key: str, terms: Sequence[str]) -> list[int]:
    """A column by its label, or all those of a term in any spelling: "Sex" names "Sex[T.M]"."""
    if exact := [k for k, term in enumerate(terms) if key in (term, re.sub(r"\[[^]]*\]", "", term))]:
        return exact
    expanded = [[_Factor(text) for text in term] for term in factors_of(key)]
    for reading in (expanded, [[_factor(part) for part in _parts(key)]]):
        found = [[k for k, term in enumerate(terms) if _consists_of(term, each)] for each in reading]
        if found and all(found):
            return sorted({k for columns in found for k in columns})
    return [k for k, term in enumerate(terms) if _bare(term) == _bare(key)]


def _parts(key: str) -> list[str]:
    """The factors of one interaction, which unlike a formula's may name their levels."""
    parts = [""]
    for piece in _PIECE.findall(key):
        if piece == ":":
            parts.append("")
        else:
            parts[-1] += piece
    return [part.strip() for part in parts]


def _factor(part: str) -> _Factor:
    found = _LEVEL.fullmatch(part)
    assert found is not None
    parsed = factors_of(found[1])
    text = parsed[0][0] if [len(term) for term in parsed] == [1] else found[1]
    return _Factor(text, found[2] and found[2].strip())


def _consists_of(label: str, factors: Sequence[_Factor]) -> bool:
    """In any order. The label is not split, since a column's name or a category may hold a colon."""
    for factor in dict.fromkeys(factors):
        level = r"(\[(?:(?!\]:).)*\])?" if factor.level is None else re.escape(f"[{factor.level}]")
        others = [other for other in factors if other != factor]
        found = re.match(re.escape(factor.text) + level + (":" if others else "$"), label)
        if found and (not others or _consists_of(label[found.end() :], others)):
            return True
    return False


def _bare(text: str) -> str:
    """For labels that are no formula, such as a correlation's. Spaces count only between words."""
    return re.sub(r"\s*([^\w\s])\s*", r"\1", text.replace("`", "").replace('"', "'")).strip()
