"""Plots of how a fit was reached, and of how far it can be trusted."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from odefit.analysis.bootstrap import Bootstrap
from odefit.analysis.cross_validation import CrossValidation
from odefit.analysis.profiles import Profiles
from odefit.display.canvas import BLUE, GREY, RED, flagged, legend, mark, panel, panels, short
from odefit.estimation.given import by_name
from odefit.estimation.result import Fit


def convergence(fit: Fit) -> Figure:
    """Draw the best start's iterations. The objective jumps where the penalty, mesh or noise level changes.

    Parameters
    ----------
    fit : Fit
        The fit.

    Returns
    -------
    matplotlib.figure.Figure
    """
    history = fit.history.replace(np.inf, np.nan)
    figure, every = panels(["penalised objective", "largest defect", "penalty"], "iteration")
    for axes, name in zip(every, ("objective", "defect", "penalty"), strict=True):
        axes.plot(history.index, history[name], color=BLUE, marker=".", markersize=4)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        if (history[name] > 0).any() and not (history[name] < 0).any():
            axes.set_yscale("log")
    return flagged(figure, fit)


def waterfall(fit: Fit) -> Figure:
    """Draw the starts' objectives in rising order. A level step is one optimum, found several times.

    Parameters
    ----------
    fit : Fit
        The fit.

    Returns
    -------
    matplotlib.figure.Figure
    """
    figure, axes = panel()
    if len(starts := fit.starts):
        starts = starts[np.isfinite(starts["objective"])].sort_values("objective", ignore_index=True)
        excess, handles = starts["objective"] - starts["objective"].min(), {}
        for k, (kind, own) in enumerate(starts[starts["success"]].groupby("kind")):
            (handles[kind],) = axes.plot(own.index + 1, excess[own.index], **mark(k, markersize=6))
        if (failed := ~starts["success"]).any():
            (handles["failed"],) = axes.plot(starts.index[failed] + 1, excess[failed], "x", color=GREY)
        axes.set_title(f"{fit.starts['agrees'].sum()} of {len(fit.starts)} starts agree", fontsize=10)
        axes.set_yscale("symlog", linthresh=1)
        axes.set_ylim(-0.1, max(2 * excess.to_numpy().max(initial=0), 1))
        legend(figure, handles)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel="starts, best first", ylabel="objective above the best")
    return flagged(figure, fit)


def parameter_errors(fit: Fit, truth: Any) -> Figure:
    """Draw each estimate's distance from its true value, as in a simulation study.

    Parameters
    ----------
    fit : Fit
        The fit.
    truth : dict, pandas.Series or sequence
        By symbol or name, or in the order of ``model.parameters``.

    Returns
    -------
    matplotlib.figure.Figure
    """
    errors = {name: abs(fit[name] - value) for name, value in by_name(truth, fit.model.parameters, "truth").items()}
    figure, axes = panel(max(6.4, 0.2 * len(errors)))
    axes.bar(range(len(errors)), list(errors.values()), color=BLUE)
    axes.set_xticks(range(len(errors)), [short(name) for name in errors], rotation=90)
    axes.set_ylabel("absolute error")
    return flagged(figure, fit)


def profiles(result: Profiles) -> Figure:
    """Draw each profile, with the threshold at which its interval ends.

    Parameters
    ----------
    result : Profiles
        From `odefit.profile`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    ends = result.intervals
    titles = [f"{name} (open)" if row.lower_open or row.upper_open else name for name, row in ends.iterrows()]
    figure, every = panels(titles, y="rise in objective")
    for axes, (name, row) in zip(every, ends.iterrows(), strict=False):
        own = result.curves[result.curves["name"] == name]
        if len(own):
            # The square root of the rise is nearly straight between the points.
            steps, root = (
                np.linspace(0, len(own) - 1, 8 * len(own) - 7),
                np.sign(own["delta"]) * own["delta"].abs() ** 0.5,
            )
            value, root = (np.interp(steps, np.arange(len(own)), column) for column in (own["value"], root))
            axes.plot(value, root * np.abs(root), color=BLUE, marker=".", markevery=8)
        axes.plot(row.estimate, 0, color=RED, marker="o")
        axes.xaxis.set_major_locator(MaxNLocator(4))
        if len(own) and own["value"].max() > 100 * own["value"].min() > 0:
            axes.set_xscale("log")
        if np.isfinite(result.threshold):
            axes.axhline(result.threshold, color=GREY, linestyle="--")
            axes.set_ylim(min(own["delta"].min(), 0) - 0.05 * result.threshold, 1.4 * result.threshold)
    return figure


def samples(result: Bootstrap) -> Figure:
    """Draw a histogram of each quantity over the refits, with the fit's own value.

    Parameters
    ----------
    result : Bootstrap
        From `odefit.bootstrap`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    figure, every = panels(list(result.samples), y="refits")
    for axes, name in zip(every, result.samples, strict=False):
        axes.hist(result.samples[name], bins=20, color=BLUE)
        axes.axvline(result.estimates[name], color=RED)
        axes.xaxis.set_major_locator(MaxNLocator(4))
    return figure


def cross_validation(result: CrossValidation) -> Figure:
    """Draw the held-out error over lambda and alpha, or over the one of them that varies.

    Parameters
    ----------
    result : CrossValidation
        From `odefit.cross_validate`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    figure, axes = panel()
    # Equations that hold are drawn at the far end of the penalties.
    table = result.table.fillna({"penalty": np.nan_to_num(100 * result.table["penalty"].max(), nan=1), "alpha": 0})
    best = table[table["error"] == result.error].iloc[:1]
    varying = [name for name in ("penalty", "alpha") if table[name].nunique() > 1] or ["alpha"]
    x, y = [*varying, "error"][:2]
    if y == "alpha":
        dots = axes.scatter(table[x], table[y], c=table["error"], s=220, marker="s", cmap="cividis")
        figure.colorbar(dots, label=f"held-out error (a constant has {result.baseline:.3g})")
    else:
        table = table.sort_values(x)
        axes.errorbar(table[x], table[y], table["standard_error"], color=BLUE, marker="o", label="model")
        axes.axhline(result.baseline, color=GREY, linestyle="--", label="a constant")
    axes.plot(best[x], best[y], "*", color=RED, markersize=15, markeredgecolor="white", label="best", zorder=3)
    if len(failed := table[table["failed"] > 0]):
        axes.plot(failed[x], failed[y], "x", color="black", markersize=11, label="some folds failed", zorder=3)
    for name, scale in zip(varying, (axes.set_xscale, axes.set_yscale), strict=False):
        if (above := table[name][table[name] > 0]).size:
            scale("log") if above.size == len(table) else scale("symlog", linthresh=above.min())
            low = above.min() / 2 if above.size == len(table) else -above.min() / 3
            (axes.set_xlim if name == x else axes.set_ylim)(low, 2 * above.max())
    axes.set(xlabel=x, ylabel="held-out error" if y == "error" else y)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure
