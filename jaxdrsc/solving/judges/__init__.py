"""The judges, in the order in which they are asked. The quicker ones go first."""

from jaxdrsc.solving.judges.eigenvalues import Eigenvalues
from jaxdrsc.solving.judges.joint_rate import JointRate
from jaxdrsc.solving.judges.judge import Judge
from jaxdrsc.solving.judges.refinement import Confidence, Refinement

JUDGES: tuple[type[Judge], ...] = (Refinement, Confidence, JointRate, Eigenvalues)
