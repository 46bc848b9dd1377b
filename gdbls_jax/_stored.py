"""The module names under which results and options are pickled, wherever the code lives.

A pickle names each class by its module, so these names are part of the stored format.
"""

import sys

from gdbls_jax._core import count, parameters, status
from gdbls_jax._methods.newton import quasi_newton
from gdbls_jax._methods.paper import options
from gdbls_jax._methods.streaming import handover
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
        "_methods.quasi_newton": quasi_newton,
    }
    sys.modules.update({f"gdbls_jax.{name}": module for name, module in moved.items()})
    # These two modules have become packages.
    for kind in (options.GDBLS, options.SAA, options.FixedSplit, handover.Streaming):
        setattr(sys.modules[kind.__module__.rpartition(".")[0]], kind.__name__, kind)
    # A new pickle of a Result uses the same names, so that there is one format.
    for kind in (result.Result, result.Details, result.History, result.Inference):
        kind.__module__ = "gdbls_jax._result"
    count.Count.__module__ = "gdbls_jax._count"
    parameters.Layout.__module__ = "gdbls_jax._parameters"
