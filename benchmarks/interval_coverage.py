"""How often 95% intervals hold the truth, over 200 simulated data sets for each of three models."""

import warnings

import numpy as np
import sympy as sp
from loky import get_reusable_executor

import odefit as of

x, y, a, b, c, d = sp.symbols("x y a b c d", positive=True)
# The equations, declared initial values, true parameters and initial values, times, columns and noise.
MODELS = {
    "logistic growth": ({x: a * x * (1 - x / b)}, {}, {a: 0.8, b: 10}, {x: 0.5}, np.linspace(0, 10, 12), "x", 0.3),
    "absorption, one state hidden": (
        {x: -a * x, y: a * x - b * y}, {x: 10, y: 0}, {a: 1.5, b: 0.25}, None, np.linspace(0.25, 12, 12), "y", 0.3,
    ),
    "predator and prey": (
        {x: a * x - b * x * y, y: d * x * y - c * y}, {}, {a: 0.55, b: 0.028, c: 0.8, d: 0.024},
        {x: 34, y: 6}, np.arange(15.0), "xy", of.noise.LogNormal(0.2),
    ),
}  # fmt: skip


def covered(name, seed):
    warnings.simplefilter("ignore", of.FitWarning)
    odes, declared, truth, initial, times, columns, noise = MODELS[name]
    kind = of.noise.Normal() if isinstance(noise, float) else of.noise.LogNormal()
    model = of.Model(odes, initial=declared, start=0, noise=kind)
    fit = of.fit(model, of.simulate(model, times, truth, initial, noise=noise, seed=seed)[["time", *columns]])
    found = [of.intervals(fit, list(truth), method=method) for method in ("wald", "profile")]
    true = list(truth.values())
    return [np.mean(fit.success & (ends["lower"] <= true) & (ends["upper"] >= true)) for ends in found]


if __name__ == "__main__":
    print("| model | Wald | profile |\n|---|---|---|")
    for name in MODELS:
        wald, profile = np.mean(list(get_reusable_executor(2).map(covered, [name] * 200, range(200))), axis=0)
        print(f"| {name} | {wald:.1%} | {profile:.1%} |", flush=True)
