"""The paper's method on real data: doctor visits in the RAND Health Insurance Experiment.

The data were collected by the RAND Corporation, are in the public domain, and ship with
statsmodels. The columns are standardised, as plain gradient descent needs.
"""

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm

import gdbls_jax as gb


def poisson_loss(theta: jax.Array, row: tuple[jax.Array, jax.Array]) -> jax.Array:
    x, y = row
    return jnp.exp(x @ theta) - y * (x @ theta)


def coefficients() -> tuple[np.ndarray, np.ndarray]:
    """Ours and statsmodels'."""
    data = sm.datasets.randhie.load_pandas()
    x, y = sm.add_constant((data.exog - data.exog.mean()) / data.exog.std()), data.endog
    method = gb.GDBLS(exhaust_last=True)
    result = gb.minimize(poisson_loss, np.zeros(x.shape[1]), (x, y), budget=1e7, method=method)
    return np.asarray(result.theta), sm.GLM(y, x, sm.families.Poisson()).fit(tol=1e-13).params


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    ours, theirs = coefficients()
    print(theirs.to_frame("statsmodels").assign(gdbls_jax=ours).to_string(float_format="%.8f"))
    print(f"largest difference: {np.abs(ours - theirs).max():.1e}")
