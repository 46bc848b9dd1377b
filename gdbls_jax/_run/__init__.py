"""Run a job: the one loop and its budget, compiled, many times, from the host or under `grad`."""
