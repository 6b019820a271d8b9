import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"

import pytest
from hypothesis import HealthCheck, settings
from matplotlib import pyplot as plt
from shared_cases import SHARED

import odefit as of

settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(params=[of.GaussNewton(), of.Ipopt()], ids=["gauss-newton", "ipopt"])
def solver(request):
    return request.param


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("The reference data are absent: set ODEFIT_SHARED to their folder.")
    return SHARED


@pytest.fixture(scope="session")
def pelts():
    return of.fit(*of.models.hare_lynx())


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")
