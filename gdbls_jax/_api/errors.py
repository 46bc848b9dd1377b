"""`covariance="hessian"`, `lags=` and `per_row=False`: check them, and what they come with."""

from typing import Any

import jax

from gdbls_jax._api.constraints import as_list
from gdbls_jax._core import validation
from gdbls_jax._restated.means.stack import has_expectation
from gdbls_jax._restated.sandwich import Sandwich
from gdbls_jax._samples.shards import Shards
from gdbls_jax._samples.sparse import is_sparse

_HESSIAN = 'covariance="hessian"'
_REFUSED_WITH = {
    "lags": ("clusters", "Expectation", "frequencies", _HESSIAN, "covariance=False"),
    _HESSIAN: ("clusters", "Expectation", "outer"),
    "per_row=False": ("clusters", "Expectation", "frequencies"),
}


def check_sandwich(covariance: Any, lags: Any, per_row: Any, others: dict[str, Any]) -> Sandwich:
    """`others` has the rest of `fit`'s arguments."""
    if (is_classical := isinstance(covariance, str)) and covariance != "hessian":
        raise ValueError(f'covariance must be True, False or "hessian", got {covariance!r}.')
    lags = None if lags is None else validation.whole("lags", lags, least=0)
    per_row = validation.flag("per_row", per_row)
    given = {name: others[name] is not None for name in ("clusters", "frequencies", "outer")}
    given["Expectation"] = has_expectation(as_list(others["constraints"]))
    given |= {"lags": lags is not None, "per_row=False": not per_row}
    given |= {_HESSIAN: is_classical, "covariance=False": not covariance}
    for option, names in _REFUSED_WITH.items():
        for name in names:
            if given[option] and given[name]:
                raise ValueError(f"{option} cannot be combined with {name}.")
    return Sandwich(is_classical, lags, per_row)


def require_suitable_rows(sandwich: Sandwich, data: Any, rows: Any, mesh: Any) -> None:
    """`rows` is the source that has been made of the `Dataset`."""
    if sandwich.lags is None and sandwich.per_row:
        return
    if mesh is not None or isinstance(rows, Shards):
        option = "lags" if sandwich.per_row else "per_row=False"
        raise ValueError(f"{option} cannot be combined with a mesh, or with sharded data.")
    if not sandwich.per_row and any(map(is_sparse, jax.tree.leaves(data.data))):
        raise ValueError("per_row=False cannot be combined with sparse data.")
    if (sandwich.lags or 0) >= rows.rows:
        raise ValueError(f"lags must be fewer than the {rows.rows:,} rows; got {sandwich.lags:,}.")
