"""A constraint that gains a piece wherever an index of the user's own rejects a dispatch.

Of several indices, each piece is fitted to one alone. A piece of their least would take another
index for its own wherever a switch made that one critical, and would then reject safe schedules.
"""

from collections.abc import Callable, Sequence
from threading import RLock

import numpy as np

from jaxdrsc.cases.fitted.case import FittedCase
from jaxdrsc.cases.fitted.own_pieces import OwnPieces
from jaxdrsc.cases.fitted.refinement import judged_alone
from jaxdrsc.cases.terms import Piece
from jaxdrsc.scheduling.model.cones import NodeCone
from jaxdrsc.scheduling.model.cuts import Cuts, joined
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.stability import LOOSELY_HELD
from jaxdrsc.scheduling.model.surrogate import Cone, SurrogateConstraint
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.study.model import Study
from jaxdrsc.study.own.joint_index import JointIndex, Part
from jaxdrsc.surrogate.features import piece_features

# A piece that binds where the true index has this much room is fitted again.
_SLACK = 0.01
# A piece binds where it is less than this fraction above the limit.
_BINDING = 1e-4
# One dispatch gains at most this many pieces before it is solved again.
_AT_ONCE = 4


class RefinedConstraint(SurrogateConstraint):
    """Each index must reach the case's limit at every p within `radius` of the mean.

    Pieces are only added while a search runs, so its cuts and its bound stay valid. Their cones are
    in the units of the study's index. A built-in one among several is held by its margins.
    """

    is_conic, needs_cuts, grows, looseness = False, True, True, LOOSELY_HELD

    def __init__(self, study: Study, case: FittedCase, options: Options) -> None:
        self.study, self.case, self.options = study, case, options.started()
        self.limit, self.radius = case.limit(study), case.radius(study)
        studies: dict[Part | None, Study] = {None: study}
        if isinstance(joint := study.custom_index, JointIndex):
            studies = {part: judged_alone(study, part, self.limit) for part in joint.parts}
        self._own = {part: OwnPieces(s, case) for part, s in studies.items() if s.custom_index}
        self._built_in = {part: s for part, s in studies.items() if not s.custom_index}
        sizes = [own.size / (part.size if part else 1.0) for part, own in self._own.items()]
        self.size, self._lock, self._fitting = min(sizes, default=1.0), RLock(), RLock()
        self.keep([], self.radius)

    @property
    def fitted(self) -> int:
        """How many pieces its built-in indices have gained since it last started again."""
        return sum(margins.fitted for margins in self._margins.values())

    def keep(self, pieces: Sequence[Piece], radius: float) -> None:
        """Start again from those of these pieces that are of the user's indices."""
        self.radius = radius
        self._margins = {p: self.case.margins(s, radius) for p, s in self._built_in.items()}
        self.has_cones = bool(self.case.radius(self.study))
        self._set([piece for piece in pieces if piece.part in self._own])

    def cuts(self, layout: Layout, x: np.ndarray, precision: float, thorough: bool = False) -> Cuts:
        others = [one.cuts(layout, x, precision, thorough) for one in self._margins.values()]
        with self._lock:
            return joined([super().cuts(layout, x, precision, thorough), *others])

    def cones(
        self, layout: Layout, x: np.ndarray, seconds_left: Callable[[], float]
    ) -> list[NodeCone]:
        others = [c for one in self._margins.values() for c in one.cones(layout, x, seconds_left)]
        return super().cones(layout, x, seconds_left) + others

    def values(self, online: np.ndarray, need: np.ndarray) -> np.ndarray:
        with self._lock:
            return super().values(online, need)

    def shortfall(self, online: np.ndarray, need: np.ndarray) -> np.ndarray:
        """Rows that meet every piece go on to the true index."""
        others = [margins.shortfall(online, need) for margins in self._margins.values()]
        if (short := np.max([super().shortfall(online, need), *others], axis=0)).any():
            return short
        is_rejected = self._add_pieces(online, need)
        return np.maximum(super().shortfall(online, need), 1e-9 * is_rejected)

    def pieces_at(
        self, online: np.ndarray, need: np.ndarray, seconds_left: Callable[[], float]
    ) -> tuple[Piece, ...]:
        """The pieces that accept all these rows, with the tightest first."""
        least = self.values(online, need)[:, 1:].min(axis=0)
        met = [
            piece for piece, value in zip(self.pieces, least, strict=True) if value >= self.limit
        ]
        for part, margins in self._margins.items():
            met += [_in_joint_units(p, part) for p in margins.pieces_at(online, need, seconds_left)]
        return tuple(sorted(met, key=lambda piece: piece.cone.values(online, need).min()))

    def worth_keeping(self, online: np.ndarray, need: np.ndarray) -> tuple[Piece, ...]:
        """The pieces that accept all these rows, and bind at none where their index has room."""
        truth, kept = self._truth(online, need), []
        for piece in self.pieces:
            values = piece.cone.values(online, need)
            has_room = truth[piece.part] >= self.limit + _SLACK * piece.size
            binds = values < self.limit + _BINDING * self.scale
            if values.min() >= self.limit and not (binds & has_room).any():
                kept.append(piece)
        return tuple(kept)

    def _set(self, pieces: Sequence[Piece]) -> None:
        """A first cone that always holds stands in while there are no pieces."""
        features = next((own.features for own in self._own.values()), piece_features(self.study))
        always = (np.arange(len(features)) == 0) * (self.limit + 1e3 * self.scale)
        with self._lock:
            self.pieces = list(pieces)
            cones = [Cone(features, always, np.zeros((len(features), 0)))]
            self._hold(cones + [piece.cone for piece in pieces])

    def _truth(self, online: np.ndarray, need: np.ndarray) -> dict[Part | None, np.ndarray]:
        with self._fitting:
            values = {p: own.true_index(online, need, self.radius) for p, own in self._own.items()}
        return {part: part.scaled(own) if part else own for part, own in values.items()}

    def _add_pieces(self, online: np.ndarray, need: np.ndarray) -> np.ndarray:
        """For the worst few rows that an index rejects. Returns which rows are rejected."""
        with self._fitting:
            last, is_rejected = self.revision + _AT_ONCE, np.zeros(len(online), dtype=bool)
            for part, truth in self._truth(online, need).items():
                is_rejected |= truth < self.limit
                for row in np.argsort(truth)[: (truth < self.limit).sum()]:
                    has_time = self.options.budget.left_to_dispatch() > 0
                    is_accepted = self.values(online[[row]], need[[row]]).min() >= self.limit
                    if is_accepted and self.revision < last and has_time:
                        self.options.progress(f"fitting piece {self.revision + 1} of the surrogate")
                        piece = self._own[part].rejecting(online[row], need[row], self.radius)
                        self._set([*self.pieces, _in_joint_units(piece, part)])
                        self.revision += 1
        return is_rejected


def _in_joint_units(piece: Piece, part: Part | None) -> Piece:
    """Its surrogate stays in the units of its own index."""
    if part is None:
        return piece
    mean = piece.cone.mean / part.size
    mean[0] = part.scaled(piece.cone.mean[0])
    cone = piece.cone._replace(mean=mean, spread=piece.cone.spread / part.size)
    return piece._replace(cone=cone, size=piece.size / part.size, part=part)
