"""Run a job. `driver` has the loop; `runner` runs it for an eager call, and `traced` under a trace."""
