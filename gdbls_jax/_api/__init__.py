"""The public functions: check the input, build a job, run it and warn."""
