"""Tensors nested in tuples, named tuples, lists and dictionaries.

torch has a private module for this, which takes longer over a kernel's arguments than a small kernel runs.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from torch import Tensor

Tree = TypeVar("Tree")


def leaves(tree: Any, found: list[Tensor] | None = None) -> list[Tensor]:
    found = [] if found is None else found
    if isinstance(tree, tuple | list | dict):
        for part in tree.values() if isinstance(tree, dict) else tree:
            if type(part) is Tensor:  # the commonest case, and the quickest test
                found.append(part)
            elif part is not None:
                leaves(part, found)
    elif isinstance(tree, Tensor):
        found.append(tree)
    return found


def mapped(function: Callable[[Tensor], Any], tree: Tree) -> Tree:
    """The same nesting, with the function applied to each tensor in the order of `leaves`."""
    result: Any = tree
    if isinstance(tree, dict):
        result = {key: mapped(function, part) for key, part in tree.items()}
    elif isinstance(tree, tuple | list):
        parts = [mapped(function, part) for part in tree]
        result = type(tree)(*parts) if hasattr(tree, "_fields") else type(tree)(parts)
    elif isinstance(tree, Tensor):
        result = function(tree)
    return result  # type: ignore[no-any-return]


def plain(tree: Any) -> Any:
    """With a dictionary of its fields in place of each named tuple, as a checkpoint can hold it."""
    if hasattr(tree, "_fields") or isinstance(tree, dict):
        return {
            key: plain(part) for key, part in (tree if isinstance(tree, dict) else tree._asdict()).items()
        }
    return type(tree)(map(plain, tree)) if isinstance(tree, tuple | list) else tree


def rebuilt(like: Tree, saved: Any) -> Tree:
    """The inverse of `plain`, given any tree with the same nesting."""
    result = saved
    if isinstance(like, dict):
        result = {key: rebuilt(part, saved[key]) for key, part in like.items()}
    elif hasattr(like, "_asdict"):
        result = type(like)(**rebuilt(like._asdict(), saved))
    elif isinstance(like, tuple):
        result = tuple(rebuilt(*pair) for pair in zip(like, saved, strict=True))
    return result  # type: ignore[no-any-return]


def filled(tree: Tree, tensors: Iterable[Any]) -> Tree:
    """The same nesting, with these in place of its tensors."""
    remaining = iter(tensors)
    return mapped(lambda _: next(remaining), tree)
