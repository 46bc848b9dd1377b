"""`delta`, classical errors, `lags=` and `per_row=False`, beside statsmodels, arch and lifelines.

The public data come with those packages: Spector and Mazzeo's grades, the RAND Health Insurance
Experiment, the American National Election Studies of 1996, the US macroeconomic series of the
Federal Reserve Bank of St. Louis, the S&P 500, and Rossi, Berk and Lenihan's released prisoners.
"""

import argparse
import functools
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

import gdbls_jax as gb
from experiments import common
from tests.problems import series


def logit(beta: Any, row: Any) -> Any:
    return jnp.logaddexp(0, row[0] @ beta) - row[1] * (row[0] @ beta)


def negative_binomial(theta: Any, row: Any) -> Any:
    (x, y), size = row, 1 / theta[-1]
    mean = jnp.exp(x @ theta[:-1])
    constant = special.gammaln(y + size) - special.gammaln(size)
    return size * jnp.log1p(mean / size) + y * jnp.log1p(size / mean) - constant


def ordered_probit(theta: Any, row: Any) -> Any:
    """The first cut follows the slopes, and then come the logarithms of the gaps between cuts."""
    (x, y), k = row, row[0].size
    cuts = theta[k] + jnp.append(0, jnp.cumsum(jnp.exp(theta[k + 1 :])))
    below = jnp.concatenate([jnp.zeros(1), special.ndtr(cuts - x @ theta[:k]), jnp.ones(1)])
    return -jnp.log(below[y + 1] - below[y])


def squares(beta: Any, row: Any) -> Any:
    return (row[1] - row[0] @ beta) ** 2


def _regressions() -> Iterator[tuple]:
    import statsmodels.api as sm
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    classical = functools.partial(gb.fit, covariance="hessian")
    grades = sm.datasets.spector.load_pandas()
    x, y = sm.add_constant(grades.exog).to_numpy(), grades.endog.to_numpy()
    ours, peer = classical(logit, np.zeros(4), (x, y)), sm.Logit(y, x).fit(disp=0)
    yield "logit, classical", ours, peer.params, peer.bse
    slopes = lambda beta: jax.vmap(jax.grad(lambda x: jax.nn.sigmoid(x @ beta)))(x)  # noqa: E731
    effects, theirs = ours.delta(lambda beta: slopes(beta).mean(axis=0)[1:]), peer.get_margeff()
    yield "its average marginal effects", effects, theirs.margeff, theirs.margeff_se

    visits = sm.datasets.randhie.load_pandas()
    x, y = sm.add_constant(visits.exog).to_numpy(), visits.endog.to_numpy(float)
    ours = classical(negative_binomial, np.r_[np.zeros(10), 1], (x, y))
    peer = sm.NegativeBinomial(y, x).fit(disp=0, method="newton")
    yield "negative binomial, classical", ours, peer.params, peer.bse

    votes = sm.datasets.anes96.load_pandas().data
    x, y = votes[["selfLR", "age", "educ", "income"]].to_numpy(), votes.PID.to_numpy(int)
    ours = classical(ordered_probit, np.zeros(10), (x, y))
    peer = OrderedModel(y, x).fit(disp=0, method="newton")
    yield "ordered probit, classical", ours, peer.params, peer.bse

    macro = sm.datasets.macrodata.load_pandas().data
    x, y = sm.add_constant(macro[["unemp", "tbilrate"]]).to_numpy(), macro.infl.to_numpy()
    peer = sm.OLS(y, x).fit(cov_type="HAC", cov_kwds={"maxlags": 4})
    yield (
        "inflation, Newey-West",
        gb.fit(squares, np.zeros(3), (x, y), lags=4),
        peer.params,
        peer.bse,
    )


def _garch_fits(returns: np.ndarray, covariance: Any = True) -> tuple[Callable, Callable]:
    import arch

    first, kind = float(returns.var()), "robust" if covariance is True else "classic"
    options = {"args": (first,), "bounds": series.GARCH_BOUNDS, "covariance": covariance}

    def peer() -> tuple:
        fitted = arch.arch_model(returns).fit(disp="off", cov_type=kind, backcast=first)
        return fitted.params, fitted.std_err

    return lambda: gb.fit(series.garch, series.GARCH_START, returns, per_row=False, **options), peer


def _cox_fits(x: np.ndarray, times: np.ndarray, events: np.ndarray) -> tuple[Callable, Callable]:
    import lifelines
    import pandas

    frame = pandas.DataFrame(x).assign(time=times, event=events)

    def ours() -> gb.Result:
        data = series.cox_data(x, times, events)
        return gb.fit(series.cox, np.zeros(x.shape[1]), data, per_row=False, covariance="hessian")

    def peer() -> tuple:
        fitted = lifelines.CoxPHFitter().fit(frame, "time", "event")
        return fitted.params_, fitted.standard_errors_

    return ours, peer


def _dependent_rows() -> Iterator[tuple]:
    from arch.data import sp500
    from lifelines.datasets import load_rossi

    returns = 100 * sp500.load()["Adj Close"].pct_change().dropna().to_numpy()
    for name, covariance in ("robust", True), ("classical", "hessian"):
        ours, peer = _garch_fits(returns, covariance)
        yield f"GARCH(1, 1), {name}", ours(), *peer()
    rossi = load_rossi()
    # The two sides treat tied arrests differently, so the ties are broken.
    weeks = rossi.pop("week").to_numpy() - np.linspace(0, 0.5, len(rossi))
    arrests = rossi.pop("arrest").to_numpy()
    ours, peer = _cox_fits(rossi.to_numpy(float), weeks, arrests)
    yield "Cox, classical", ours(), *peer()


def peers() -> None:
    rows = []
    for name, ours, estimates, errors in (*_regressions(), *_dependent_rows()):
        value, errors = getattr(ours, "theta", ours.value), np.asarray(errors)
        gaps = abs(value - np.asarray(estimates)) / errors, abs(ours.stderr / errors - 1)
        rows.append((name, *(float(gap.max()) for gap in gaps)))
    common.print_table(["", "gap in errors", "errors' relative gap"], rows)


def times() -> None:
    def later(call: Callable) -> float:
        call()
        return statistics.median(common.seconds(call) for _ in range(5))

    rows = []
    for name, size, fits in (
        ("GARCH", 5000, lambda n: _garch_fits(series.garch_returns(n))),
        ("Cox", 8000, lambda n: _cox_fits(*series.lifetimes(n))),
    ):
        (ours, peer), longer = fits(size), fits(10 * size)[0]
        first, own = common.seconds(ours), later(ours)
        assert ours().success and longer().success
        rows.append((f"{name}, {size:,} rows", first, own, own / later(peer), later(longer) / own))
    headings = "first call, s", "later call, s", "over the peer's", "ten times the rows"
    common.print_table(["", *headings], rows)


def coverage() -> None:
    def covers(key: Any, lags: int | None) -> Any:
        run = gb.fit(squares, np.zeros(2), series.autocorrelated(key, 2000), lags=lags)
        return abs(run.theta - np.array([1, 2])) < 1.96 * run.stderr

    keys, rows = jax.random.split(jax.random.key(1000), 1000), []
    for lags in None, 20:
        shares = jax.jit(jax.vmap(functools.partial(covers, lags=lags)))(keys).mean(axis=0)
        rows.append((f"lags={lags}", *(f"{share:.1%}" for share in shares)))
    common.print_table(["1,000 series of 2,000 rows", "intercept", "slope"], rows)


STUDIES = {study.__name__: study for study in (peers, times, coverage)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; all by default")
    print(common.machine())
    for study in parser.parse_args().studies or STUDIES:
        STUDIES[study]()
