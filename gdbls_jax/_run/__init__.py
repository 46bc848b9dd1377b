"""Run a job. `driver` has the loop, which `runner` runs eagerly and `traced` under a trace."""
