"""Branches that cost nothing when they are not taken."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from gdbls_jax._core.backend import xp


def update_if(wanted: Array, update: Callable[[Any, Array], Any], arrays: Any) -> Any:
    """Change large arrays in a loop of at most one trip: a cond may copy what it passes through.

    `update` also gets the loop's flag. Work that does not depend on it is hoisted by XLA, and
    then done whether it is wanted or not.
    """
    if not jax.tree.leaves(arrays):
        return arrays
    return xp.while_loop(lambda s: s[1], lambda s: (update(*s), ~s[1]), (arrays, wanted))[0]


def either(flag: Array | bool, first: Callable, second: Callable, *operands: Any) -> Any:
    """A cond that traces only one branch if the flag is a Python bool."""
    if isinstance(flag, bool):
        return (first if flag else second)(*operands)
    return xp.cond(flag, first, second, *operands)
