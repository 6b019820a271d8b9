# %% [markdown]
# # 7. Three mice
#
# Buffie et al. (2012) followed the gut bacteria of mice, and Stein et al. (2013) published the abundances.
# Seven taxa were present in all five samples of three untreated mice. One Lotka-Volterra model for all three
# has 7 growth rates, 49 interactions and 21 initial values: 77 unknowns for 105 values.
#
# The workbook is not part of odefit. Set `WORKBOOK` to the path of their Dataset S1
# (doi:10.1371/journal.pcbi.1003388). Without it, this tutorial runs on data **simulated** from our fit to it.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np

import odefit as of

WORKBOOK = None
with warnings.catch_warnings(action="ignore"):
    model, data = of.models.three_mice(WORKBOOK)
    stacked, wide = of.models.three_mice(WORKBOOK, stacked=True)
fit = of.fit(model, data)
fit.plot()
print(f"mean relative error {fit.relative_error:.2f}")
assert fit.success and fit.relative_error < 0.25

# %% [markdown]
# The curves pass within 25% of the data, on average. The model assumes a log-normal noise of sd 0.5, and holds a
# ridge, $25\sum x^2$ over the growth rates and the interactions times typical abundances. Without one, the best
# fits are so unstable that they cannot be integrated.
#
# Chung, Krueger and Pop write the three mice as one system of 21 states, with $\text{diag}(A, A, A)$ as its
# matrix. That is the same problem, and has the same objective.

# %%
same = of.evaluate(stacked, wide, fit.parameters, fit.initial.to_numpy().ravel())
assert len(stacked.states) == 21 and np.isclose(same.objective, fit.objective)

# %% [markdown]
# ## The network, and what drives the curves
#
# The sensitivities $S = \partial y/\partial p$ follow $S' = f_y S + f_p$. Their cumulative size,
# $\sum_j \int |\partial y_j/\partial p|\,dt$, shows which parameters move the curves most: here the effects of
# abundant taxa, and the first abundances of rare ones.

# %%
of.plots.interactions(fit)
of.plots.network(fit)
of.sensitivities(fit).plot()

# %% [markdown]
# ## What 15 samples can show
#
# The network looks like a finding. But most of its arrows could point the other way: the 95% intervals of
# more than half of the 49 interactions hold zero, even with the ridge's help.

# %%
ends = of.intervals(fit, of.models.interactions(model))
unsure = int(((ends["lower"] < 0) & (ends["upper"] > 0)).sum())
print(f"{unsure} of 49 intervals hold zero")
assert unsure > 49 / 2

# %% [markdown]
# The sharper test is to hold out a quarter of the values at a time, and predict them. The error is more
# than twice that of the fit itself.

# %%
found = of.cross_validate(model, data, folds=4, starts=1)
own = np.sqrt(np.mean(fit.residuals["weighted"] ** 2))
print(found, f"The fit's own error is {own:.2f}", sep="\n")
assert found.error > 2 * own
plt.show()

# %% [markdown]
# A close fit of 15 samples does not establish 49 interactions. `docs/benchmarks.md` has the held-out errors
# for the real mice.
#
# ## Exercises
#
# 1. Fit with a ridge of 100. Which arrows of the network stay?
# 2. Merge the two Lachnospiraceae with `of.models.grouped`. Does the held-out error fall?
# 3. Simulate 30 mice from the fit, with scattered initial values. How many intervals hold zero then?
