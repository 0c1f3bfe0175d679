import gc
import os
import sys

# Two test workers on two cores: BLAS threads would only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# PyMC 5 compiles C for each operation, and the tests' models are too small to repay optimising it.
os.environ["PYTENSOR_FLAGS"] = f"gcc__cxxflags='-O0 -g0',{os.environ.get('PYTENSOR_FLAGS', '')}"
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest

import bayes_dcssl as dc

# Numba makes millions of objects as it compiles, and looking for cycles among them is slow.
gc.set_threshold(100_000)


@pytest.fixture(scope="session")
def paper():
    return dc.simulate("paper", n_labeled=400, r=1, seed=1)


@pytest.fixture(scope="session")
def ehr():
    return dc.simulate("ehr", seed=1)


@pytest.fixture
def frame():
    return dc.simulate("paper", n_labeled=80, n_unlabeled=160, seed=2).frame


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
