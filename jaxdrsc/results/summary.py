"""The content of results.json."""

from typing import Any

import numpy as np

from jaxdrsc.cases.terms import Piece
from jaxdrsc.results.provenance import provenance
from jaxdrsc.results.run import Run
from jaxdrsc.study.fingerprint import grid_fingerprint
from jaxdrsc.study.outages import INTACT
from jaxdrsc.surrogate.fitting import Surrogate
from jaxdrsc.uncertainty.statistics import Moments

# The covariances of a case's pieces are most of the file, so no more numbers than this are kept.
_MOST_COVARIANCES = 3_000_000


def solved_json(run: Run) -> dict[str, Any]:
    """What is known as soon as the cases are."""
    options, has_cones = run.options, any("clarabel" in one.solvers for one in run.stored)
    return provenance(run.study) | {
        "grid_fingerprint": grid_fingerprint(run.study),
        "assumptions": run.study.assumptions,
        "solvers": {"cone": "clarabel" if has_cones else None, "mip": options.solver},
        "gap": options.gap,
        "time_limit_s": options.time_limit,
        "timings_s": run.seconds,
        "cases": {schedule.case: schedule.summary() for schedule in run.stored},
        "unfinished": run.unfinished,
    }


def results_json(run: Run) -> dict[str, Any]:
    content = solved_json(run)
    cases = content["cases"]
    for name, schedule in run.schedules.items():
        if schedule.surrogate and schedule.surrogate is not run.surrogate:
            cases[name]["surrogate"] = _describe(schedule.surrogate)
        if schedule.pieces:
            with_covariance = max(_MOST_COVARIANCES // len(schedule.pieces[0].cone.mean) ** 2, 1)
            pieces = enumerate(zip(schedule.pieces, run.piece_moments[name], strict=True))
            cases[name]["pieces"] = [
                _describe_piece(*one, n < with_covariance) for n, one in pieces
            ]
    for schedule in run.checked_under_ac:
        cases[schedule.case]["ac"] = schedule.explained.ac
    surrogate = run.surrogate and _describe(run.surrogate)
    if surrogate and run.moments:
        surrogate |= _describe_moments(run.moments)
    surrogate = surrogate or next((c["pieces"][0] for c in cases.values() if "pieces" in c), None)
    limits = run.limits
    return content | {
        "surrogate": surrogate,
        "parameters": run.parameters().to_dict("index"),
        "appraisal": run.appraisal
        and {
            "case": run.appraisal.case,
            "solved_case": run.appraisal.solved_case,
            "premiums": run.premiums().to_dict("index"),
            "sites": run.sites().reset_index().to_dict("records"),
            "gains": run.gains().reset_index().to_dict("records"),
        },
        "limits": None if limits is None else {"count": limits.limit.nunique(), **limits.attrs},
        "notes": run.remarks,
    }


def _describe(surrogate: Surrogate) -> dict[str, Any]:
    return {
        "features": surrogate.feature_names,
        "coefficients": surrogate.coefficients,
        "settings": surrogate.settings,
        "training_points": surrogate.training.size,
        "active_constraints": surrogate.active_constraints,
        "unstable_points_accepted": surrogate.score.unstable_accepted,
        "stable_points_rejected": surrogate.score.stable_rejected,
    }


def _describe_moments(moments: Moments) -> dict[str, Any]:
    spread = {"covariance": moments.covariance, "warnings": moments.warnings}
    return {"propagation": moments.method, "mean": moments.mean} | spread


def _describe_piece(piece: Piece, moments: Moments | None, with_covariance: bool) -> dict[str, Any]:
    training = piece.surrogate.training
    anchor: dict[str, Any] = {"anchor": {"online": training.online[0], "w": training.wind[0, 0]}}
    anchor |= {"index": piece.part.name} if piece.part else {}
    anchor |= {"outage": piece.outage.name} if piece.outage != INTACT else {}
    if moments is None:
        return _describe(piece.surrogate) | anchor
    # Nine digits keep the file small, and turn the round-off of a margin into zeros.
    covariance = moments.covariance.round(8 - int(np.log10(moments.variance.max() or 1.0)))
    spread = _describe_moments(moments) | {"variance": moments.variance}
    spread["covariance"] = covariance if with_covariance else None
    return _describe(piece.surrogate) | anchor | spread
