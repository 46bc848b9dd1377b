"""Minimise an expected loss under a fixed computational budget, in JAX."""

from gdbls_jax import _stored, plot, problems, samplers
from gdbls_jax._api.blackbox import blackbox
from gdbls_jax._api.evaluate import evaluate
from gdbls_jax._api.gradient_descent import gradient_descent
from gdbls_jax._api.solvers import fit, minimize, replicate
from gdbls_jax._core.status import ConvergenceWarning, Status
from gdbls_jax._methods.derivative_free.method import DerivativeFree
from gdbls_jax._methods.paper.options import GDBLS, SAA, FixedSplit
from gdbls_jax._methods.protocol import Cost
from gdbls_jax._methods.quasi_newton.method import QuasiNewton
from gdbls_jax._methods.stochastic_gradient import Optax
from gdbls_jax._methods.streaming.method import Streaming
from gdbls_jax._restated.means.stack import Expectation
from gdbls_jax._results.estimate import Estimate
from gdbls_jax._results.result import Result
from gdbls_jax._samples.dataset import Dataset
from gdbls_jax._samples.sobol import Sobol

_stored.register()

__all__ = [
    "GDBLS",
    "SAA",
    "ConvergenceWarning",
    "Cost",
    "Dataset",
    "DerivativeFree",
    "Estimate",
    "Expectation",
    "FixedSplit",
    "Optax",
    "QuasiNewton",
    "Result",
    "Sobol",
    "Status",
    "Streaming",
    "blackbox",
    "evaluate",
    "fit",
    "gradient_descent",
    "minimize",
    "plot",
    "problems",
    "replicate",
    "samplers",
]
