"""One of the two processes of test_devices.py."""

import json
import sys

import jax
import numpy as np

import jaxmals as jm

jax.config.update("jax_enable_x64", True)
address = "127.0.0.1:23456"
jax.distributed.initialize(
    address, 2, int(sys.argv[1]), coordinator_bind_address=address, cluster_detection_method="deactivate"
)
assert (jax.process_count(), jax.local_device_count()) == (2, 1)
key = jax.random.key(0)
mesh = jax.make_mesh((2,), ("rollouts",))
estimate = jm.simulate_mals(key, jm.examples.two_state(), jm.random_design(key, 12, 1), 100_001, mesh=mesh)

# Each process holds only its own half of these rollouts.
whole = jax.device_get(jm.simulate(key, jm.examples.two_state(), jm.random_design(key, 12, 1), 200))
own, sharding = (
    slice(100 * jax.process_index(), 100 * (jax.process_index() + 1)),
    jax.NamedSharding(mesh, jax.P("rollouts")),
)
halves = (jax.make_array_from_process_local_data(sharding, series[own]) for series in (whole.states, whole.inputs))
fitted = jm.fit(jm.Rollouts(*halves), mesh=mesh)
sys.stdout.write(f"RESULT {json.dumps(np.vstack(jax.device_get([estimate.reduced_A, fitted.reduced_A])).tolist())}\n")
