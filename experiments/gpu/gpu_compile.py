"""Compile solves for an NVIDIA H100 on a machine that has no GPU, and inspect the programs.

XLA's GPU compiler needs only a description of the card. Nothing is run, so nothing is timed but the
compiler. It needs Python 3.13 and the `gpu-compiler` extra:

    pip install ".[gpu-compiler]"
    JAX_PLATFORMS=cpu python -m experiments.gpu_compile
"""

import math
import re
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from experiments.decisions import accelerator_path
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import gdbls_jax as gb
from experiments import common

# From NVIDIA's data sheet for the H100 SXM, and its table for compute capability 9.0.
_CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "memory_bandwidth": 3_350_000_000_000,
    "device_memory_size": 80 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}
_ITEM_BYTES = {"pred": 1, "8": 1, "16": 2, "32": 4, "64": 8}
_EXCHANGES = r"all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"


def four_cards() -> list[Any]:
    card = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    versions = "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 13 }"
    text = f'gpu_device_info {{ {card} }} platform_name: "CUDA" {versions}'
    text += ' device_description_str: "NVIDIA H100 80GB HBM3"'
    return topologies.get_topology_desc(
        "h100", "cuda", target_config=text, topology="1x1x4"
    ).devices


class Program(NamedTuple):
    seconds: float  # to compile, after tracing and lowering
    seconds_in_all: float
    working_bytes: int
    text: str


def compile_for(function: Callable, *shapes: jax.ShapeDtypeStruct) -> Program:
    jax.clear_caches()
    began = time.perf_counter()
    with accelerator_path():
        lowered = jax.jit(lambda *args: function(*args)).lower(*shapes)
    middle = time.perf_counter()
    compiled = lowered.compile()
    end = time.perf_counter()
    memory = compiled.memory_analysis().temp_size_in_bytes
    return Program(end - middle, end - began, memory, compiled.as_text())


def instructions_in_loops(text: str) -> Iterator[tuple[str, str]]:
    """The shape and the name of each instruction that a loop runs. A fusion counts as its root."""
    blocks = re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    bodies = dict(blocks)
    pending, seen = re.findall(r"body=%([\w.-]+)", text), set()
    while pending:
        if (name := pending.pop()) in seen:
            continue
        seen.add(name)
        for line in bodies[name].splitlines():
            shape, operation = _parse(line)
            called = [each for each in re.findall(r"%([\w.-]+)", line) if each in bodies]
            if operation == "fusion":
                operation = _parse(re.findall(r"ROOT .*", bodies[called[0]])[0])[1]
            else:
                pending += called
            yield shape, operation


def _parse(line: str) -> tuple[str, str]:
    found = re.search(r" = (.*?) ([a-z][\w-]*)\(", line)
    return (found[1], found[2]) if found else ("", "")


def largest(program: Program, operations: str) -> int:
    """The bytes of the largest array that a loop makes by one of these operations."""
    shapes = [s for s, name in instructions_in_loops(program.text) if re.match(operations, name)]
    arrays = re.findall(r"(pred|8|16|32|64)\[([\d,]*)\]", " ".join(shapes))
    sizes = [_ITEM_BYTES[kind] * math.prod(map(int, re.findall(r"\d+", n))) for kind, n in arrays]
    return max(sizes, default=0)


def cases(cards: list[Any]) -> dict[str, tuple]:
    """Each is a function and the shapes of its arguments."""
    f, theta0, sampler, _ = gb.problems.poisson_regression()
    mesh = Mesh(np.array(cards), ("samples",))
    one = NamedSharding(Mesh(np.array(cards[:1]), ("card",)), PartitionSpec())

    def shape(*size: int, dtype: Any = jnp.uint32, on: Any = one) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(size, dtype, sharding=on)

    def solver(budget: float, **options: Any) -> Callable:
        return lambda key: gb.minimize(f, theta0, sampler, budget=budget, key=key, **options)

    def fit(x: jax.Array, y: jax.Array) -> gb.Result:
        return gb.fit(common.logistic_loss, jnp.zeros(x.shape[1]), (x, y))

    everywhere, streaming = NamedSharding(mesh, PartitionSpec()), gb.Streaming()
    data = shape(10**7, 100, dtype=jnp.float32), shape(10**7, dtype=jnp.float32)
    return {
        "Adam in a scan": (lambda key: common.adam(f, theta0, sampler, key, 10**4, 256), shape(2)),
        "GDBLS, B = 1e9": (solver(1e9), shape(2)),
        "GDBLS, B = 1e13": (solver(1e13), shape(2)),
        "Streaming, B = 1e9": (solver(1e9, method=streaming), shape(2)),
        "QuasiNewton, B = 1e9": (solver(1e9, method=gb.QuasiNewton()), shape(2)),
        "vmap of GDBLS, 10,000 keys, B = 1e8": (jax.vmap(solver(1e8)), shape(10_000, 2)),
        "GDBLS on a mesh of four, B = 1e9": (solver(1e9, mesh=mesh), shape(2, on=everywhere)),
        "fit, 1e7 rows by 100": (fit, *data),
    }


def main() -> None:
    wanted = cases(four_cards())
    adam = wanted["Adam in a scan"]
    compile_for(*adam)  # the compiler's own start
    rows = []
    for name, case in wanted.items():
        baseline, program = compile_for(*adam), compile_for(*case)
        ratios = program.seconds / baseline.seconds
        ratios = ratios, program.seconds_in_all / baseline.seconds_in_all
        sizes = largest(program, "copy"), largest(program, _EXCHANGES)
        rows.append((name, program.seconds, *ratios, program.working_bytes / 1e9, *sizes))
    print(common.machine())
    header = ["", "compile, s", "over Adam's", "with tracing", "working memory, GB"]
    common.print_table([*header, "largest copy in a loop, B", "largest exchange, B"], rows)


if __name__ == "__main__":
    main()
