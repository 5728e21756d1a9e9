"""With `security.ac`, the sources that an outage leaves can make up the power that it takes."""

import cvxpy as cp
import scipy.sparse as sp

from jaxdrsc.scheduling.model.decisions import Decisions
from jaxdrsc.study.checks.security import covers


def outage_cover(d: Decisions) -> list[cp.Constraint]:
    study = d.layout.study
    if not (found := covers(study)).names:
        return []
    reach = cp.multiply(d.most("power"), d.now("online"))
    given = d.x[1:] @ (d.layout.output @ sp.csr_array(1.0 * (found.staying | found.lost).T))
    return [reach @ sp.csr_array(1.0 * found.staying[:, study.is_source].T) >= given]
