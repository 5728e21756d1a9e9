# These are the public names. Type checkers read this file, and so does the lazy loader.
from .audit.index.worst_case import worst_case as worst_case
from .audit.verdict import audit_schedule as audit_schedule
from .dynamics.small_signal import spectral_abscissa as spectral_abscissa
from .experiments.planning.plans import plan as plan
from .experiments.sweeps import sweep as sweep
from .inputs.draft_pypsa import study_from_pypsa as study_from_pypsa
from .inputs.loading import load_study as load_study
from .inputs.loading import study_from_frames as study_from_frames
from .limits.many_days import derive_limits as derive_limits
from .limits.of_schedule import limit_equations as limit_equations
from .pipeline import run as run
from .pipeline import schedule as schedule
from .report.run_files import write_results as write_results
from .results.export.hours import export as export
from .results.pypsa.limits import add_limits as add_limits
from .results.pypsa.schedules import schedule_from_pypsa as schedule_from_pypsa
from .results.pypsa.schedules import schedule_to_pypsa as schedule_to_pypsa
from .results.stored import load_results as load_results
from .schedules.cone import stability_constraints as stability_constraints
from .schedules.cost_map import cost_map as cost_map
from .stability.indices import farm_admittance as farm_admittance
from .stability.indices import stability_index as stability_index
from .study.errors import StudyError as StudyError
from .study.model import Study as Study
from .surrogate.derivatives import sensitivities as sensitivities
from .surrogate.fitting import coefficient_map as coefficient_map
from .surrogate.kkt import kkt_jacobian as kkt_jacobian
from .surrogate.parts import feature_map as feature_map
from .surrogate.parts import training_set as training_set
from .surrogate.sensitivity_map import sensitivity_map as sensitivity_map
from .surrogate.tuning import tune as tune
from .uncertainty.propagation import moments as moments
from .uncertainty.sampling import monte_carlo as monte_carlo
from .uncertainty.taylor import moment_map as moment_map

__version__: str
