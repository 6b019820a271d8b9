"""The gut microbiota of three untreated mice (Buffie et al. 2012; Stein et al. 2013)."""

import os
import warnings
from zipfile import BadZipFile

import numpy as np
import pandas as pd
import sympy as sp

import odefit as of
from odefit.models.community import growth_rates, interactions, lotka_volterra

SOURCE = (
    "Dataset S1 of Stein et al. 2013, PLoS Computational Biology 9(12): e1003388 (doi:10.1371/journal.pcbi.1003388)"
)
MICE, DAYS = (2, 5, 8), (1, 3, 7, 14, 21)
# The taxa that are present in every sample, in the workbook's order, with their typical abundances.
TAXA = {
    "Blautia": 0.017,
    "Barnesiella": 2.4,
    "undefined_genus_of_unclassified_Mollicutes": 0.025,
    "undefined_genus_of_Lachnospiraceae": 2.2,
    "unclassified_Lachnospiraceae": 0.64,
    "Coprobacillus": 0.0057,
    "Other": 1.6,
}
# Each growth rate, and each interaction times the acting taxon's typical abundance, is a rate per day.
RIDGE = 100.0
# Our own fit to the workbook, from which the stand-in data are simulated: b, A by rows, each mouse's start.
_FITTED = """
    0.14929   -0.013643   -0.034603    0.066994   -0.013758    0.033483     0.02147
    0.46512    0.020682    -0.40448   -0.012867    -0.12859     -3.3162     0.03907
     1.0638    0.014333     -2.3813     0.01966    0.081763      -1.652    0.012275
     5.2165    0.061164     -2.6709   -0.054828    -0.62591      46.492  -0.0051351
    0.99448   -0.015425     -2.6451    0.041025   -0.088952     -2.2641     0.05255
     3.5065   -0.064133    0.086025  -0.0099864    0.047882      8.3391   -0.013689
     3.3569  -0.0012692     -8.8253    0.079272  -0.0083443      15.395   -0.014751
     2.1972   -0.016404     -1.3353   0.0033206   -0.036325      4.0153   0.0093139
  0.0082091      1.5699   0.0083387       1.987     0.65762   0.0077479       1.204
  0.0082119      2.4659     0.01197      2.5003     0.53156    0.010117      1.6958
  0.0090486      2.9926    0.010769      2.5335      0.9174   0.0069071      2.1135
"""
_FITTED_NOISE = 0.24


def three_mice(workbook: str | os.PathLike[str] | None = None, stacked: bool = False) -> tuple[of.Model, of.Data]:
    """Seven taxa in three mice, on days 1, 3, 7, 14 and 21, in 1e11 DNA copies per cubic centimetre.

    Parameters
    ----------
    workbook : path, optional
        Dataset S1 of Stein et al. 2013 (doi:10.1371/journal.pcbi.1003388). It is not part of odefit. Without
        it, the data are simulated from our own fit, and a warning says so.
    stacked : bool
        Give one experiment with 21 states, ``Blautia[2]`` and so on, in place of three with 7.

    Returns
    -------
    model : Model
        One Lotka-Volterra model for all mice, with log-normal noise and a ridge on its rates: 105 values
        cannot determine 77 unknowns without one.
    data : Data
    """
    model = lotka_volterra(TAXA)
    scaled = interactions(model) * sp.diag(*TAXA.values())
    model = model.replace(noise=of.noise.LogNormal(), priors=[of.priors.Ridge([growth_rates(model), scaled], RIDGE)])
    table = _simulated(model) if workbook is None else _read(workbook)
    if not stacked:
        return model, of.read_data(table)
    copies = [{y: sp.Symbol(f"{y.name}[{mouse}]", positive=True) for y in model.states} for mouse in MICE]
    odes = {own[y]: rate.xreplace(own) for own in copies for y, rate in model.odes.items()}
    columns = {
        f"{taxon}[{mouse}]": table.loc[table["mouse"] == mouse, taxon].to_numpy() for mouse in MICE for taxon in TAXA
    }
    return model.replace(odes=odes), of.read_data(pd.DataFrame({"day": DAYS, **columns}))


def _simulated(model: of.Model) -> pd.DataFrame:
    warnings.warn(f"These mouse data are simulated. For the real ones, pass the path of {SOURCE}.", stacklevel=3)
    rows = np.array(_FITTED.split(), dtype=float).reshape(-1, len(TAXA))
    initial = pd.DataFrame(rows[-len(MICE) :], index=MICE, columns=list(TAXA))
    parameters = np.r_[rows[0], rows[1 : -len(MICE)].ravel(order="F")]
    table = of.simulate(model, DAYS, parameters, initial, noise=of.noise.LogNormal(_FITTED_NOISE), seed=0)
    return table.rename(columns={"experiment": "mouse", "time": "day"})


def _read(workbook: str | os.PathLike[str]) -> pd.DataFrame:
    """Sheet Y has a column per sample but for each mouse's last, which follows from the log differences in F."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # openpyxl reports the workbook's formatting extensions
            sheets = pd.read_excel(workbook, sheet_name=["Y", "F"], header=None, index_col=0)
        values, slopes = (sheet.rename(index=lambda label: str(label).strip()).T for sheet in sheets.values())
        tables = []
        for mouse in MICE:
            own = (values["ID"] == mouse).to_numpy()
            abundances = values.loc[own, list(TAXA)].to_numpy(dtype=float)
            last = abundances[-1] * np.exp(
                (DAYS[-1] - DAYS[-2]) * slopes.loc[own, list(TAXA)].to_numpy(dtype=float)[-1]
            )
            tables.append(
                pd.DataFrame(
                    {"mouse": mouse, "day": DAYS, **dict(zip(TAXA, np.vstack([abundances, last]).T, strict=True))}
                )
            )
    except (OSError, ValueError, KeyError, IndexError, BadZipFile) as error:
        raise of.DataError(f"{workbook} cannot be read as {SOURCE}: {error}") from None
    return pd.concat(tables, ignore_index=True)
