"""The score test (Rao, 1948), which takes over when the check cannot afford more Hessians.

With S the second moment of the gradients, the root of n g' S^-1 g bounds each coordinate's distance
from the minimum, in standard errors. It needs one pass, so it can have many more samples than the
Hessians had. A fault that those suggested stands only if this pass bears it out.
"""

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.linalg import inverse_form
from gdbls_jax._core.status import Status
from gdbls_jax._diagnosis.criteria import FAR_IN_ERRORS, Criteria, Finding, largest
from gdbls_jax._diagnosis.verdict import Sign, signs_of, status
from gdbls_jax._objective.query import Answer, Moments, Query
from gdbls_jax._objective.tolerances import CHANCE, CLEAR


def ask(criteria: Criteria) -> Query:
    """It takes half of what the check has left."""
    x, cost, yes = criteria.x, criteria.job.settings.cost, xp.True_
    affordable = Count.floor(criteria.left / 2 / float(2 * cost.grad + cost.value) + 1)
    stop = criteria.estimate.samples.minimum(affordable)
    query = Query(x, ZERO, stop, values=criteria.beyond(), moments=Moments(yes))
    if not criteria.job.settings.is_small:
        return query
    return query._replace(moments=Moments(yes, yes), axes=xp.eye(x.size, dtype=x.dtype))


def judge(criteria: Criteria, finding: Finding, on_subsample: Array, answer: Answer) -> Finding:
    """`finding` is that of a solver that was cut short, and had found signs `on_subsample`."""
    suspected, is_loose = on_subsample | finding.signs, finding.is_loose
    face, point, is_steep = criteria.face, answer.point, criteria.is_steep(answer)
    grad = face.reduced(criteria.gradient_left, xp.sqrt(answer.squares))
    n = criteria.evidence.settled_samples
    is_singular = (face.free & (answer.squares == 0)).any()
    is_large = is_steep | (suspected & int(Sign.FAR | Sign.CONCAVE) > 0)
    if criteria.job.settings.is_small:
        form, has_full_rank = inverse_form(answer.second_moment, grad, face.free, criteria.eps)
        is_singular, statistic = is_singular | ~has_full_rank, n * form - grad.size / 2
        is_large = is_steep | ~(statistic < CLEAR**2)
        is_loose = is_loose | (statistic > CHANCE**2)
    fall = point.value - answer.values[0]
    falls_on = fall > point.rounding(criteria.eps)
    # The paper's methods may just be slow, and a subsample may lack the events that stop a runaway.
    had_run_away = (status(suspected) == Status.RUNAWAY) & criteria.job.plan.is_scale_free
    runs_away = falls_on & criteria.had_stopped | is_large & had_run_away
    borne_out = {
        Sign.FLAT: is_singular,
        Sign.WAS_CURVED: is_singular & (criteria.had_stopped | had_run_away),
        Sign.FALLS_ON | Sign.STEPS_PERSIST | Sign.ROUNDING: runs_away,
    }
    # The solvers' standard errors rest on S, and not on the variance, so this limit does too.
    is_off = (n * grad**2 > FAR_IN_ERRORS**2 * answer.squares).any()
    is_far = (
        (is_large & (suspected > 0))
        # A method that has come to rest may sit on a kink, where a steep gradient proves nothing.
        | (is_steep & (falls_on | is_off & ~criteria.had_stopped))
        # A few huge gradients make any score small, but they do not hide so large a fall.
        | (fall > point.magnitude / answer.samples**0.5)
        # Nothing has shown that the start is a minimum.
        | ~criteria.travel.any()
    )
    signs = suspected & signs_of(borne_out)
    return finding._replace(
        is_over=xp.True_,
        signs=signs | signs_of({Sign.FAR: is_far}),
        step=xp.nan * finding.step,
        blamed=xp.where(signs > 0, finding.blamed, largest(grad * answer.squares**-0.5, 0.5)),
        is_steep=is_steep,
        is_loose=is_loose,
    )
