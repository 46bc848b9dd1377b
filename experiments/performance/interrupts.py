"""How long Ctrl-C takes to end each kind of eager call.

Every call would run for minutes, and has a process of its own. That makes the call once for each
delay, and signals itself after it. By default the first signal comes while the call compiles.
"""

import argparse
import contextlib
import functools
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gdbls_jax as gb
from experiments import common

ENDLESS = 1e12
PATIENCE = 20  # A call that has not ended so many seconds after the signal is given up.


def solve(method: Any, solver: Callable = gb.minimize, **options: Any) -> Any:
    return solver(*gb.problems.poisson()[:3], budget=ENDLESS, method=method, **options)


def replicate(method: Any, **options: Any) -> Any:
    return solve(method, gb.replicate, replications=4, **options)


def cores() -> jax.sharding.Mesh:
    return jax.sharding.Mesh(np.array(jax.devices()), ("cores",))


def bend(x: jax.Array, unroll: int = 1) -> jax.Array:
    """It is slow to run. Unrolled, it is slow to compile too."""
    return jax.lax.fori_loop(0, 2000, lambda _, x: x + jnp.sin(x) ** 2 / 1e4, x, unroll=unroll)


def costly_fit(unroll: int = 1) -> gb.Result:
    rows = np.random.default_rng(0).normal(1, 1, 2_000_000)
    return gb.fit(lambda theta, z: bend(theta - z, unroll) ** 2, 0.0, rows)


def costly_sampler(**options: Any) -> gb.Result:
    f, theta0, sampler, _ = gb.problems.poisson()

    def slowly(key: jax.Array, n: int) -> Any:
        return jax.tree.map(bend, sampler(key, n))

    return gb.minimize(f, theta0, slowly, budget=ENDLESS, **options)


def evaluate() -> gb.Estimate:
    return gb.evaluate(*gb.problems.poisson()[:3], samples=ENDLESS)


def simulate() -> gb.Result:
    f = gb.blackbox(lambda theta, rng: abs(theta - rng.normal()))
    return gb.minimize(f, 1.0, jax.random.split, budget=ENDLESS, method=gb.DerivativeFree())


def descend() -> jax.Array:
    return gb.gradient_descent(lambda x: jnp.sum(jnp.exp(-x)), np.zeros(1000), steps=10**9)


CALLS: dict[str, Callable[[], Any]] = {
    "GDBLS": lambda: solve(gb.GDBLS()),
    "QuasiNewton": lambda: solve(gb.QuasiNewton()),
    "Streaming": lambda: solve(gb.Streaming()),
    "Optax": lambda: solve(gb.Optax()),
    "DerivativeFree": lambda: solve(gb.DerivativeFree()),
    "blackbox": simulate,
    "outer": lambda: solve(gb.Streaming(), outer=jnp.exp),
    "mesh": lambda: solve(gb.GDBLS(), mesh=cores()),
    "fit": costly_fit,
    "slow to compile": lambda: costly_fit(unroll=200),
    "costly sampler": costly_sampler,
    "callback": lambda: costly_sampler(callback=lambda result: None),
    "evaluate": evaluate,
    "gradient_descent": descend,
    "replicate": lambda: replicate(gb.GDBLS()),
    "replicate, mesh": lambda: replicate(gb.GDBLS(), mesh=cores()),
    "replicate, outer": lambda: replicate(gb.QuasiNewton(), outer=jnp.exp),
}


def _interrupt(name: str, delays: list[float], report: Any) -> None:
    jax.config.update("jax_num_cpu_devices", 2 if "mesh" in name else 1)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    common.ignore_flags()
    for delay in delays:
        began = time.perf_counter()
        threading.Timer(delay, functools.partial(os.kill, os.getpid(), signal.SIGINT)).start()
        report.send("begun")
        with contextlib.suppress(KeyboardInterrupt):
            result = jax.block_until_ready(CALLS[name]())
            assert result.status == gb.Status.INTERRUPTED, f"{name} ended before the signal."
        report.send(time.perf_counter() - began - delay)


def measure(name: str, delays: list[float]) -> list[Any]:
    context, found = multiprocessing.get_context("spawn"), []
    ours, theirs = context.Pipe()
    process = context.Process(target=_interrupt, args=(name, delays, theirs))
    process.start()
    theirs.close()
    try:
        for delay in delays:
            ours.recv()
            if not ours.poll(delay + PATIENCE):
                return [*found, f"over {PATIENCE}"]
            found.append(ours.recv())
        return found
    finally:
        process.kill()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", nargs="+", choices=CALLS, default=list(CALLS))
    parser.add_argument("--delays", type=float, nargs="+", default=[1, 8], help="in seconds")
    options = parser.parse_args()
    print(common.machine())
    header = ["seconds to end", *(f"after {d:g} s" for d in options.delays)]
    common.print_table(header, [(n, *measure(n, options.delays)) for n in options.calls])


if __name__ == "__main__":
    main()
