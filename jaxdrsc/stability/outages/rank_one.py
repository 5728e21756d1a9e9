"""An outage takes c·wwᵀ off B. By Sherman and Morrison, Z = B⁻¹ then becomes Z + α·(Zw)(Zw)ᵀ with
α = c/(1 − c·wᵀZw)."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxdrsc.stability.requirement import Requirement
from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid

_GROUNDED, _SINGULAR = 1e-9, 1e-14


class Family(NamedTuple):
    """Outages that are one rank from the same matrix: that with only `sources` and `farms` left.

    An outage's c is the susceptance of its `parameter`, or its `size` where that is -1.
    """

    places: np.ndarray
    limit: float
    sources: np.ndarray
    farms: np.ndarray
    directions: np.ndarray
    size: np.ndarray
    parameter: np.ndarray

    @property
    def is_plain(self) -> bool:
        return bool(self.sources.all() and self.farms.all())

    def sizes(self, susceptance: np.ndarray) -> np.ndarray:
        """c for each row of susceptances and each outage."""
        return self.size + susceptance[..., self.parameter] * (self.parameter >= 0)

    def among(self, chosen: np.ndarray) -> "Family":
        """Those of its outages that a mask over all outages picks."""
        keep = chosen[self.places]
        return self._replace(
            places=self.places[keep],
            directions=self.directions[:, keep],
            size=self.size[keep],
            parameter=self.parameter[keep],
        )

    def is_grounded(self, status: np.ndarray) -> np.ndarray:
        """For each row and outage, whether a source is still online."""
        online = status[..., : len(self.sources)]
        is_source = (self.parameter >= 0) & (self.parameter < len(self.sources))
        lost = status[..., self.parameter] * is_source
        return online.sum(axis=-1, keepdims=True) - lost > _GROUNDED


def families(
    requirements: Sequence[Requirement], ellipsoid: Ellipsoid, cuts_off: bool = True
) -> Iterator[Family]:
    reduction, outages = requirements[0].reduction, [one.outage for one in requirements]
    sources, uncertain = ellipsoid.sources, reduction.branches
    parameter, size = np.full(len(outages), -1), np.zeros(len(outages))
    members: dict[tuple, list[int]] = {}
    opened: dict[int, int] = {}
    for place, outage in enumerate(outages):
        several = outage.sources if len(outage.sources) > 1 else ()
        cut_off = tuple(reduction.lost_sites(outage)) * cuts_off
        members.setdefault((several, cut_off, requirements[place].limit), []).append(place)
        if len(outage.sources) == 1:
            parameter[place] = outage.sources[0]
        elif outage.opened in uncertain:
            parameter[place] = sources + uncertain.index(outage.opened)
        elif outage.opened is not None:
            opened[place] = outage.opened
    directions = ellipsoid.incidence[:, parameter] * (parameter >= 0)
    if opened:
        found = reduction.branch_directions(list(opened.values()))
        directions[:, list(opened)], size[list(opened)] = found
    for (gone, cut_off, limit), places in sorted(members.items()):
        yield Family(
            np.array(places),
            limit,
            ~np.isin(np.arange(sources), gone),
            ~np.isin(np.arange(len(ellipsoid.siting)), cut_off),
            directions[:, places],
            size[places],
            parameter[places],
        )


class Changed(NamedTuple):
    """Z = B⁻¹ for each point, and for each outage Zw and α. Unless `regular`, its index is 0."""

    status: np.ndarray
    impedance: np.ndarray
    response: np.ndarray
    alpha: np.ndarray
    regular: np.ndarray


def impedances(ellipsoid: Ellipsoid, status: np.ndarray, p: np.ndarray) -> np.ndarray:
    """With no source online B has no inverse, and any that has will do. Where a capacitor
    outweighs the lines, Z is NaN."""
    grounded = status[:, : ellipsoid.sources].sum(axis=1, keepdims=True) > _GROUNDED
    is_new = np.append(True, (status[1:] != status[:-1]).any(axis=1))
    matrices = ellipsoid.admittance(np.where(grounded, status, 1.0)[is_new] / p)
    inverses = ellipsoid.backend.inverses(matrices)
    if ellipsoid.has_capacitor and ellipsoid.uncertainty.branches:
        inverses[np.linalg.eigvalsh(matrices)[:, 0] <= 0] = np.nan
    return inverses[is_new.cumsum() - 1]


def least_ratios(
    ellipsoid: Ellipsoid,
    family: Family,
    status: np.ndarray,
    impedance: np.ndarray,
    needs: np.ndarray,
    top: np.ndarray,
    p: np.ndarray,
) -> np.ndarray:
    """For one point whose intact grid has the ratio 1/`top`, a quick lower bound for each outage.

    The farms are taken to stay, and what Z gains is bounded by its trace.
    """
    gone, sizes, ratios = np.flatnonzero(~family.sources), family.sizes(status / p)[0], []
    for direction, size in zip(family.directions.T, sizes, strict=True):
        lost = np.append(status[0, gone] / p[gone], size)
        columns = np.column_stack([ellipsoid.incidence[:, gone], direction]) * np.sqrt(np.abs(lost))
        response = impedance[0][:, (at := columns.any(axis=1))] @ columns[at]
        remains, at_sites = np.eye(len(lost)) - columns.T @ response, response[-ellipsoid.sites :]
        is_regular = np.isfinite(remains).all() and np.linalg.eigvalsh(remains)[0] > _GROUNDED
        gained = np.inf
        if is_regular and status[0, : ellipsoid.sources].any():
            gained = np.trace(np.linalg.solve(remains, (at_sites.T * needs[0]) @ at_sites))
        ratios.append(1 / (top[0, 0] + gained))
    return np.array([ratios])


def changed_by(
    ellipsoid: Ellipsoid, family: Family, status: np.ndarray, impedance: np.ndarray, p: np.ndarray
) -> Changed:
    """`status` and `impedance` are those of the intact grid."""
    if not family.sources.all():
        status = ellipsoid.statuses(status[:, : ellipsoid.sources] * family.sources)
        impedance = impedances(ellipsoid, status, p)
    is_inductive = ~np.isnan(impedance[:, :1, 0])
    if not is_inductive.all():
        impedance = np.where(is_inductive[:, None], impedance, np.eye(impedance.shape[1]))
    directions, (rows, nodes, _) = ellipsoid.backend.compact(family.directions), impedance.shape
    response = (impedance.reshape(-1, nodes) @ directions).reshape(rows, nodes, -1).swapaxes(1, 2)
    size = family.sizes(status / p)
    remains = 1 - size * np.einsum("rcn,nc->rc", response, family.directions)
    # What remains is negative if the outage leaves a series capacitor in charge.
    regular = family.is_grounded(status) & is_inductive & (remains > _SINGULAR)
    alpha = regular * size / np.where(regular, remains, 1.0)
    return Changed(status, impedance, response, alpha, regular)
