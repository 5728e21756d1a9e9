"""Pieces for a study with several indices. Each piece is fitted to one of them alone.

A piece of their least would take another index for its own wherever a switch made that one
critical, and would then reject safe schedules.
"""

import numpy as np

from jaxdrsc.cases.fitted.case import FittedCase
from jaxdrsc.cases.fitted.pieces import BINDING, SLACK, RefinedConstraint
from jaxdrsc.cases.fitted.refinement import judged_alone
from jaxdrsc.cases.terms import Piece
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.stability.requirement import Requirement
from jaxdrsc.study.model import Study
from jaxdrsc.study.own.joint_index import JointIndex


class SeveralRefined(RefinedConstraint):
    """Cones are in the units of the joint index. Surrogates stay in those of their own."""

    def __init__(self, study: Study, case: FittedCase, options: Options) -> None:
        super().__init__(study, case, options)
        assert isinstance(study.custom_index, JointIndex)
        self._parts = study.custom_index.parts
        studies = [judged_alone(study, part, self.limit) for part in self._parts]
        self._alone = [RefinedConstraint(alone, case, options) for alone in studies]

    def anticipate(self, online: np.ndarray, need: np.ndarray) -> bool:
        before = self.revision
        self._add_pieces(online.clip(0, 1), need.clip(0), self.limit - SLACK * self.scale)
        return self.revision > before

    def _judged(
        self, online: np.ndarray, need: np.ndarray, enough: float
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._each_index(online, need, enough).min(axis=1), np.zeros(len(online), dtype=int)

    def too_strict(self, online: np.ndarray, need: np.ndarray) -> np.ndarray:
        """A piece is judged by its own index, whatever the others do."""
        roomy = self.limit + SLACK * np.array([piece.size for piece in self.pieces])
        truth = self._each_index(online, need, 2 * roomy.max(initial=self.limit) - self.limit)
        owners = [self._parts.index(piece.part) for piece in self.pieces]
        binding = self.values(online, need)[:, 1:] < self.limit + BINDING * self.scale
        return (binding & (truth[:, owners] >= roomy)).sum(axis=0) > 0

    def _each_index(self, online: np.ndarray, need: np.ndarray, enough: float) -> np.ndarray:
        """Rows by indices, scaled. Only a ratio has a value at fractional statuses."""
        values = np.full((len(online), len(self._parts)), np.inf)
        is_whole = (np.abs(online - online.round()) < 1e-9).all(axis=1)
        for column, (part, alone) in enumerate(zip(self._parts, self._alone, strict=True)):
            alone.radius = self.radius
            if (rows := is_whole | isinstance(part.rule, str)).any():
                # A value that is only reported as enough must still be so after scaling.
                ample = part.unscaled(enough + 1e-12)
                own = alone.true_index(online[rows], need[rows], ample)
                values[rows, column] = part.scaled(own)
        return values

    def _piece_through(
        self, online: np.ndarray, need: np.ndarray, requirement: Requirement
    ) -> Piece:
        lowest = int(self._each_index(online[None], need[None], self.limit).argmin())
        part, alone = self._parts[lowest], self._alone[lowest]
        piece = alone._piece_through(online, need, alone._cases[0])
        mean = piece.cone.mean / part.size
        mean[0] = part.scaled(piece.cone.mean[0])
        cone = piece.cone._replace(mean=mean, spread=piece.cone.spread / part.size)
        return piece._replace(cone=cone, size=piece.size / part.size, part=part)

    def _size_of_index(self) -> float:
        return 1.0
