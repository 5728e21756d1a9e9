"""sensitivity.json, and the paper's table of moments against Monte Carlo."""

from pathlib import Path

import pandas as pd

from jaxdrsc.results.files import json_bytes, write_together
from jaxdrsc.results.provenance import provenance
from jaxdrsc.study.model import Study
from jaxdrsc.surrogate.derivatives import Sensitivities
from jaxdrsc.uncertainty.statistics import Moments, mape, percent_errors


def moments_table(moments: Moments, drawn: Moments | None = None) -> pd.DataFrame:
    """Against the moments of random draws, if given, with a last row for the MAPE."""
    columns = {"feature": moments.features, "mean": moments.mean, "variance": moments.variance}
    table = pd.DataFrame(columns)
    if drawn is None:
        return table
    errors = percent_errors(moments, drawn)
    table.insert(2, "mean_mc", drawn.mean)
    table.insert(3, "mean_error_pct", errors[0])
    table = table.assign(variance_mc=drawn.variance, variance_error_pct=errors[1])
    last = dict(zip(("mean_error_pct", "variance_error_pct"), mape(moments, drawn), strict=True))
    return pd.concat([table, pd.DataFrame([{"feature": "MAPE", **last}])], ignore_index=True)


def write_sensitivity(
    folder: Path,
    study: Study,
    slopes: Sensitivities,
    moments: Moments,
    drawn: Moments | None,
    draws: dict[str, int],
) -> None:
    content = provenance(study) | {
        "features": slopes.features,
        "parameters": slopes.parameters,
        "coefficients": slopes.coefficients,
        "jacobian": slopes.jacobian,
        "propagation": moments.method,
        "mean": moments.mean,
        "covariance": moments.covariance,
        "warnings": moments.warnings,
    }
    if drawn:
        errors = dict(zip(("mape_mean", "mape_variance"), mape(moments, drawn), strict=True))
        sampled = {"mean": drawn.mean, "covariance": drawn.covariance}
        content["monte_carlo"] = draws | sampled | errors
    write_together(folder, {"sensitivity.json": json_bytes(content)})
