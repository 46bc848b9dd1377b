"""Started twice by test_devices.py, with a port and a rank."""

import json
import sys

import jax
import numpy as np

import gdbls_jax as gb
from tests.models import poisson_loss, sorted_rows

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
sharding = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("x"))
half = tuple(np.split(leaf, 2)[jax.process_index()] for leaf in sorted_rows(20_002))
data = jax.make_array_from_process_local_data(sharding, half)
fitted = gb.fit(poisson_loss, np.zeros(3), data, mesh=mesh)
answers = result.theta, result.spent, runs.theta, fitted.theta, fitted.stderr
print(json.dumps([np.asarray(answer).tolist() for answer in answers]))
