"""The setting in which every public solver runs."""

import contextlib
from collections.abc import Iterator

from gdbls_jax._api.blackbox import own_errors
from gdbls_jax._core.threads import hearing_ctrl_c
from gdbls_jax._core.validation import unguarded


@contextlib.contextmanager
def public_call() -> Iterator[None]:
    """JAX's debugging switches are off, no Ctrl-C is lost, and a simulator's errors are its own."""
    with unguarded(), hearing_ctrl_c(), own_errors():
        yield
