"""The paper's checks of its uncertainty propagation."""

import numpy as np
import pandas as pd

from jaxdrsc.experiments.paper import published
from jaxdrsc.experiments.paper.sizes import Size
from jaxdrsc.report.exhibits import Exhibit, line_figure
from jaxdrsc.report.sensitivity import moments_table
from jaxdrsc.surrogate.fitting import fit_surrogate
from jaxdrsc.uncertainty.propagation import METHODS, propagate
from jaxdrsc.uncertainty.refits import refit_points
from jaxdrsc.uncertainty.sampling import drawn_coefficients, monte_carlo
from jaxdrsc.uncertainty.statistics import mape

_ERRORS = {
    "mape_mean_pct": "MAPE of the means (%)",
    "mape_variance_pct": "MAPE of the variances (%)",
}
_SHOWN = 5


def against_monte_carlo(size: Size) -> Exhibit:
    study = size.study()
    drawn = monte_carlo(study, size.draws, progress=size.progress)
    table = moments_table(propagate(fit_surrogate(study)), drawn)
    errors = table.iloc[-1]
    note = f"Here: MAPE {errors.mean_error_pct:.2f}% and {errors.variance_error_pct:.2f}%."
    table = table.join(pd.DataFrame(published.FIRST_COEFFICIENTS))
    return Exhibit("moments", f"Taylor moments against {size.draws:,} draws", table, notes=(note,))


def against_a_parameter(size: Size) -> Exhibit:
    """The largest coefficients, against the parameter that moves K most."""
    study = size.study()
    surrogate, uncertainty = fit_surrogate(study), study.uncertainty
    moved = int(np.linalg.norm(propagate(surrogate, "taylor").factor, axis=0).argmax())
    change = np.linspace(-0.2, 0.2, 21)
    points = uncertainty.mean * (1 + np.outer(change, np.arange(len(uncertainty.mean)) == moved))
    values = refit_points(surrogate.problem, points)
    names, percent = surrogate.feature_names, 100 * change
    table = _largest(names, "parameter_change_pct", percent, values, surrogate.coefficients)
    axis = ("parameter_change_pct", f"change in the reactance of {uncertainty.names[moved]} (%)")
    figure = line_figure(table, axis, {"change_pct": "change in the coefficient (%)"}, by="feature")
    linear = table.groupby("feature").apply(lambda rows: rows.change_pct.corr(rows[axis[0]]) ** 2)
    note = f"Here: a straight line has R² from {linear.min():.3f} to {linear.max():.3f}."
    return Exhibit("coefficients", "Coefficients against a parameter", table, figure, (note,))


def convergence(size: Size) -> Exhibit:
    study = size.study()
    draws = np.vstack(list(drawn_coefficients(study, size.draws, seed=0)))
    counts = np.linspace(0, size.draws, 61).astype(int)[1:]
    means = draws.cumsum(axis=0)[counts - 1] / counts[:, None]
    table = _largest(fit_surrogate(study).feature_names, "draws", counts, means, means[-1])
    labels = {"change_pct": "sample mean against its last value (%)"}
    figure = line_figure(table, ("draws", "draws (count)"), labels, by="feature")
    late = table[table.draws >= size.draws // 3].change_pct.abs().max()
    note = f"Here: from {size.draws // 3:,} draws on, these means move by at most {late:.2f}%."
    return Exhibit("convergence", "Convergence of the sample mean", table, figure, (note,))


def errors_by_cv(size: Size) -> Exhibit:
    rows = []
    for cv in size.cvs:
        study = size.study().with_settings({"uncertainty.cv": cv})
        drawn = monte_carlo(study, size.draws, progress=size.progress)
        errors = {
            method: mape(propagate(fit_surrogate(study), method), drawn) for method in METHODS
        }
        rows += [
            (100 * cv, name, *pair)
            for name, pair in (errors | {"paper": published.MAPE_BY_CV[cv]}).items()
        ]
    table = pd.DataFrame(rows, columns=["cv_pct", "method", *_ERRORS])
    figure = line_figure(table, ("cv_pct", "coefficient of variation (%)"), _ERRORS, by="method")
    return Exhibit("mape", f"Errors against {size.draws:,} draws, by CV", table, figure)


def errors_on_118_buses(size: Size) -> Exhibit:
    study = size.study("ieee118")
    drawn = monte_carlo(study, size.draws_118, progress=size.progress)
    rows = [
        ("taylor", *mape(propagate(fit_surrogate(study)), drawn)),
        ("paper", *published.MAPE_118),
    ]
    noise = 100 * np.sqrt(4 / np.pi / size.draws_118)
    note = f"Sampling noise alone gives a normal variable's variance a MAPE of {noise:.1f}%."
    table = pd.DataFrame(rows, columns=["method", *_ERRORS])
    return Exhibit(
        "mape-118", f"Errors on 118 buses against {size.draws_118:,} draws", table, notes=(note,)
    )


def _largest(
    names: tuple[str, ...], axis: str, along: np.ndarray, values: np.ndarray, base: np.ndarray
) -> pd.DataFrame:
    """A tidy table of the largest coefficients, with each one's change from `base`."""
    return pd.concat(
        pd.DataFrame({"feature": names[k], axis: along, "value": values[:, k]}).assign(
            change_pct=100 * (values[:, k] / base[k] - 1)
        )
        for k in np.argsort(-np.abs(base))[:_SHOWN]
    )
