"""XLA's options for the programs that an eager call compiles for the CPU.

JAX allows them on an outermost `jit` alone, so a traced call has its caller's.
"""

import functools
import os
from typing import Any

import jax
import numpy as np

from gdbls_jax._job.job import Job
from gdbls_jax._samples.sources import Drawn

# Where XLA has this option (JAX 0.10, not 0.12), it cuts a solve's compile time by about 40%.
_QUICK = ("xla_cpu_use_fusion_emitters", False)
# Where the CPU has them, wide vectors speed up draws and `Columns`, but slow down short rows.
_WIDE = ("xla_cpu_prefer_vector_width", 512)


def jit_for(job: Job, function: Any, donate: tuple[int, ...] = ()) -> Any:
    wanted = (_QUICK, _WIDE) if isinstance(job.source, Drawn) else (_QUICK,)
    return _jit(function, donate, tuple(filter(_is_free, wanted if job.settings.on_cpu else ())))


@functools.cache
def _jit(function: Any, donate: tuple[int, ...], options: tuple[tuple[str, Any], ...]) -> Any:
    return jax.jit(function, donate_argnums=donate, compiler_options=dict(options))


@functools.cache
def _is_free(option: tuple[str, Any]) -> bool:
    """Whether XLA knows the option, and the user has not set it."""
    if option[0] in os.environ.get("XLA_FLAGS", ""):
        return False
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
