"""One fit of jax-sysid, from a file of scaled trials to a file of matrices. It needs an old JAX, and so runs alone."""

import contextlib
import sys
import time

import numpy as np

if __name__ == "__main__":
    from jax_sysid.models import LinearModel

    given = np.load(sys.argv[1])
    y, u = given["y"], given["u"]
    start = time.perf_counter()
    with contextlib.redirect_stdout(sys.stderr):
        # The penalties and the steps are those of the first example in its README.
        model = LinearModel(int(given["n"]), y.shape[2], u.shape[2], feedthrough=bool(given["feedthrough"]))
        model.loss(rho_x0=1e-3, rho_th=1e-2)
        model.optimization(lbfgs_epochs=1000, iprint=-1)
        model.fit(*((list(y), list(u)) if len(y) > 1 else (y[0], u[0])))
    np.savez(sys.argv[2], seconds=time.perf_counter() - start, **dict(zip("ABCD", model.ssdata(), strict=True)))
