"""A stream's first check: one short pass, for a fraction of what the run has cost.

A stream has tested its estimate on fresh samples all along. If it had come to rest and this pass
finds nothing amiss, it is sound. Otherwise the full check decides.
"""

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.blocks import cholesky, has_full_rank
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._diagnosis.audit import Check
from gdbls_jax._objective.query import Answer, Query

_SHARE = 1 / 16  # of the run's samples; each gets two values and a gradient
_SCORE = 6.0**2  # in variances


def ask(check: Check) -> Query:
    report, yes, d = check.report, xp.asarray(True), check.x.size
    assert report.basis is not None
    count = xp.minimum(_SHARE * report.samples.approx(), max(2**14, 20 * d))
    query = Query(check.x, ZERO, Count.floor(count), check.beyond(), xp.int32(1), squares=yes)
    if report.basis.axes.ndim == 1:
        return query
    return query._replace(scatter=yes, axes=xp.diag(1 / report.basis.scales()))


def passes(check: Check, answer: Answer) -> Array:
    report, point, free = check.report, answer.point, check.free & ~check.box.touches(check.x)
    assert report.basis is not None
    n, grad = answer.query.stop.approx(point.x.dtype), xp.where(free, point.grad, 0)
    is_quiet = (~free | (n * grad**2 < _SCORE * answer.squares)).all()
    if report.basis.axes.ndim == 2:
        root, factors = cholesky(answer.scatter, free)
        whitened = xp.solve_lower(root, factors * grad / report.basis.scales())
        is_quiet = is_quiet & (report.is_rough | (n * whitened @ whitened < 4 * grad.size + _SCORE))
        is_quiet = is_quiet & has_full_rank(root, check.eps)
    # The loss must rise beyond the estimate, unless the run has hardly moved.
    rises = answer.probes[0] > point.value + point.rounding(check.eps)
    has_stayed = n * xp.sum(report.basis.coordinates(check.travel) ** 2) < _SCORE * report.noise
    return is_quiet & (rises | has_stayed) & report.is_steady
