"""Minimise an expected loss under a fixed computational budget, in JAX."""

from gdbls_jax import plot, problems, samplers
from gdbls_jax._api import fit, minimize, replicate
from gdbls_jax._dataset import Dataset
from gdbls_jax._gradient_descent import gradient_descent
from gdbls_jax._methods.paper import GDBLS, SAA, FixedSplit
from gdbls_jax._methods.protocol import Cost
from gdbls_jax._methods.quasi_newton import QuasiNewton
from gdbls_jax._methods.streaming import Streaming
from gdbls_jax._result import Result
from gdbls_jax._status import ConvergenceWarning, Status

__all__ = [
    "GDBLS",
    "SAA",
    "ConvergenceWarning",
    "Cost",
    "Dataset",
    "FixedSplit",
    "QuasiNewton",
    "Result",
    "Status",
    "Streaming",
    "fit",
    "gradient_descent",
    "minimize",
    "plot",
    "problems",
    "replicate",
    "samplers",
]
