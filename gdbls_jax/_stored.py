"""The module names under which results and options are pickled, wherever the code lives.

A pickle names each class by its module, so these names are part of the stored format.
"""

import sys

from gdbls_jax._core import count, parameters, status
from gdbls_jax._methods.paper import options
from gdbls_jax._methods.quasi_newton import method as quasi_newton
from gdbls_jax._methods.streaming import method as streaming
from gdbls_jax._results import result
from gdbls_jax._samples import dataset


def register() -> None:
    kind: type
    moved = {
        "_result": result,
        "_count": count,
        "_parameters": parameters,
        "_status": status,
        "_dataset": dataset,
        "_methods.newton": quasi_newton,
        "_methods.newton.quasi_newton": quasi_newton,
        "_methods.streaming.handover": streaming,
    }
    sys.modules.update({f"gdbls_jax.{name}": module for name, module in moved.items()})
    # Some pickles name the package that holds a method, and not its module.
    for kind in (
        options.GDBLS,
        options.SAA,
        options.FixedSplit,
        quasi_newton.QuasiNewton,
        streaming.Streaming,
    ):
        setattr(sys.modules[kind.__module__.rpartition(".")[0]], kind.__name__, kind)
    # A new pickle of a Result uses the same names, so that there is one format.
    for kind in (result.Result, result.Details, result.History, result.Inference):
        kind.__module__ = "gdbls_jax._result"
    count.Count.__module__ = "gdbls_jax._count"
    parameters.Layout.__module__ = "gdbls_jax._parameters"
