"""Fit the PEtab benchmarks from random starts that never see the nominal values.

Usage: python benchmarks/petab_problems.py [SECONDS_EACH] [NAME ...]
"""

import sys
import time
import warnings

from shared_cases import SHARED

import odefit as of

# The log-likelihoods at the nominal values, from AMICI's tests.
NOMINAL = {
    **{"Boehm": -138.2220, "Brannmark": -141.8891, "Bruno": 46.6882, "Crauste": -190.9652},
    **{"Elowitz": 63.2028, "Fiedler": 58.5839, "Fujita": 53.0838, "Sneyd": 319.7918},
}
BATCH = 9


def problem(name):
    (folder,) = SHARED.glob(f"petab/benchmarks/{name}_*")
    return folder / f"{folder.name}.yaml"


def measure(name, allowed):
    began = time.perf_counter()
    model, data = of.read_petab(problem(name))
    nominal = of.evaluate(model, data, {})
    # With no prior, the objective is -2 log-likelihood and a constant.
    constant = nominal.objective + 2 * nominal.log_likelihood
    reached, seconds, seed = [], time.perf_counter() - began, 0
    while seconds < allowed:
        # The first start of each call is not random, and is neither counted nor timed.
        starts = of.fit(model, data, guess=False, starts=BATCH, seed=seed).starts[1:]
        reached += ((constant - starts["objective"][starts["success"]]) / 2).tolist()
        seconds, seed = seconds + starts["seconds"].sum(), seed + 1
    good = sum(value > NOMINAL[name] - 2 for value in reached)
    each = f"{seconds / good:.2g}" if good else "none"
    best = max(reached, default=float("nan"))
    print(f"| {name} | {seed * (BATCH - 1)} | {seconds:.0f} | {good} | {each} | {best:.2f} | {NOMINAL[name]:.2f} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", of.FitWarning)
    print("| problem | starts | seconds | successes | seconds each | best | listed |\n" + "|---" * 7 + "|")
    for name in sys.argv[2:] or NOMINAL:
        measure(name, float(sys.argv[1]) if sys.argv[1:] else 100)
