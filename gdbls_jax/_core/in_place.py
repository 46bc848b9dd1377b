"""Change large arrays only when that is wanted, without copying them otherwise."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax


def update_if(wanted: Array, update: Callable[[Any, Array], Any], arrays: Any) -> Any:
    """A loop of at most one trip, since a cond may copy what it passes through.

    `update` also gets the loop's flag. Work that does not depend on it is hoisted by XLA, and
    then done whether it is wanted or not.
    """
    if not jax.tree.leaves(arrays):
        return arrays
    return lax.while_loop(lambda s: s[1], lambda s: (update(*s), ~s[1]), (arrays, wanted))[0]
