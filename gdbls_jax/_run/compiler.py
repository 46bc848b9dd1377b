"""The compiled programs. The latest few are kept, and the rest are freed.

A program is found again by what the user's functions compute, and by the structure, shapes and
types of its arguments. So a new `lambda` with the same body compiles nothing.
"""

import collections
import functools
import os
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gdbls_jax._core.backend import on_host
from gdbls_jax._core.threads import count_cores, interruptibly
from gdbls_jax._core.validation import is_eager, usual_promotion
from gdbls_jax._job import Job, precisely
from gdbls_jax._objective.loss import Loss
from gdbls_jax._samples.sources import Drawn
from gdbls_jax._samples.sparse_product import SPARSE_PRODUCT
from gdbls_jax._tracing.program import Program, Traced

MOST_PROGRAMS = 32  # Each holds hundreds of memory maps, of which a process may have 65,530.

# Where XLA has this option (JAX 0.10, not 0.12), it cuts a solve's compile time by about 40%.
_QUICK = ("xla_cpu_use_fusion_emitters", False)
# Where the CPU has them, wide vectors speed up draws and `Columns`, but slow down short rows.
_WIDE = ("xla_cpu_prefer_vector_width", 512)
# Across so few samples nothing is gained by unrolling and vectorising, which are slow to compile.
_LIGHT, _SHORT_CHUNK = ("xla_backend_optimization_level", 1), 8

_calls_out: weakref.WeakKeyDictionary[Program, dict] = weakref.WeakKeyDictionary()
_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.RLock()


def run_compiled(function: Callable, *args: Any, **options: Any) -> Any:
    """`function(*args)`, by the program that `program_for` gives."""
    return program_for(function, *args, **options)(*jax.tree.leaves(args))


def program_for(
    function: Callable, *args: Any, donate: int | None = None, options: tuple = (), **static: Any
) -> Any:
    """A jitted `function(*args, **static)`, which takes the leaves of `args`.

    Keywords of the call go to `function` too; there is a version for each value of `kind`.

    JAX keeps what it compiles for as long as the jitted function lives. So each program is a
    function of its own, and JAX is shown no pytree that holds a model.
    """
    leaves, structure = jax.tree.flatten(args)
    traced = [
        node for node in jax.tree.leaves(args, _is_traced_function) if _is_traced_function(node)
    ]
    models = tuple(node.program for node in traced)
    key = (
        function,
        models,
        structure,
        tuple(map(jax.typeof, leaves)),
        donate,
        options,
        *static.items(),
    )
    with _lock:
        if (entry := _programs.get(key)) is None:
            for rule in (rule for model in models for rule in model.rules):
                _ = rule.traced  # It is traced now, before the variables that it reads can change.

            def program(*leaves: Any, **named: Any) -> Any:
                with on_host(False), usual_promotion():
                    return function(*jax.tree.unflatten(structure, leaves), **static, **named)

            owners = [place for place, arg in enumerate(args) for _ in jax.tree.leaves(arg)]
            donated = [leaf for leaf, owner in enumerate(owners) if owner == donate]
            jitted = jax.jit(
                program,
                static_argnames="kind",
                donate_argnums=donated,
                compiler_options=dict(options),
            )
            entry = _programs[key] = key, _compiled_in_another_thread(jitted)
        _programs.move_to_end(entry[0])
        if len(_programs) > MOST_PROGRAMS:
            _programs.popitem(last=False)
    return entry[1]


def _compiled_in_another_thread(jitted: Callable) -> Callable:
    """A thread that compiles does not hear Ctrl-C, so another makes each version's first call."""
    compiled = set()

    def call(*leaves: Any, **named: Any) -> Any:
        version = named.get("kind"), jax.tree.structure(named)
        if version in compiled or not is_eager(leaves):
            return jitted(*leaves, **named)
        found = interruptibly(lambda: jitted(*leaves, **named))
        compiled.add(version)
        return found

    return call


def _is_traced_function(node: Any) -> bool:
    return isinstance(node, Traced)


def eager_options(job: Job) -> tuple[tuple[str, Any], ...]:
    """XLA takes them on an outermost `jit` alone, so a traced call has its caller's."""
    # What compiles quickly scatters at half the speed, and sparse rows do little else.
    is_sparse = SPARSE_PRODUCT in job.loss.function.program.fingerprint.primitives
    wanted = [_QUICK] * (not is_sparse) + [_WIDE] * isinstance(job.source, Drawn)
    wanted += [_LIGHT] * (job.settings.tiling.chunk <= _SHORT_CHUNK)
    return tuple(filter(_is_free, wanted if job.settings.on_cpu else ()))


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


def cpu_workers(job: Job) -> int:
    """How many of the job's programs may run side by side.

    XLA's own kernels never wait for each other. A call out of XLA may: a batch of factorisations
    blocks one of XLA's threads until the others have done it, and with such a program on every
    thread all would wait for ever. So half the threads stay free if the model makes any such call.
    """
    loss, source, cores = job.loss, job.source, count_cores()
    if cores == 1:
        return 1
    inputs = loss, job.x0, source.chunk_shapes(2)
    evaluate = _derivatives if job.plan.takes_gradients else Loss.each
    calls_out = _has_custom_call(loss.function, evaluate, *inputs)
    if isinstance(source, Drawn):
        calls_out |= _has_custom_call(
            source.sampler, type(source).draw, source, job.key, np.int32(0)
        )
    return cores // 2 if calls_out else cores


def _derivatives(loss: Loss, x: jax.Array, samples: Any) -> Any:
    if loss.function.program.output[0].ndim:  # A vector's passes take only its Jacobian.
        return jax.jacrev(loss.each)(x, samples)
    product = loss.hessian(x, samples, jnp.ones(2, x.dtype))
    return loss.each_with_grad(x, samples), product(x)


def _has_custom_call(model: Traced, function: Callable, *args: Any) -> bool:
    """It is read off the lowered program, which holds whatever derivative rules have added."""
    if function not in (known := _calls_out.setdefault(model.program, {})):
        leaves, structure = jax.tree.flatten(args)
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        flat = precisely(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
        with on_host(False):
            known[function] = "custom_call" in jax.jit(flat).lower(*shapes).as_text()
    return known[function]
