"""Started twice by test_devices.py, with a port and a rank."""

import json
import sys

import jax
import numpy as np

import gdbls_jax as gb

address = f"127.0.0.1:{sys.argv[1]}"
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(
    address,
    2,
    int(sys.argv[2]),
    coordinator_bind_address=address,
    cluster_detection_method="deactivate",
)
mesh, problem = jax.sharding.Mesh(np.array(jax.devices()), ("x",)), gb.problems.poisson()[:3]
assert mesh.size == 2 and len(mesh.local_devices) == 1
result = gb.minimize(*problem, budget=1e6, mesh=mesh)
runs = gb.replicate(*problem, replications=3, budget=1e6, mesh=mesh)
print(json.dumps([float(result.theta), int(result.spent), np.asarray(runs.theta).tolist()]))
