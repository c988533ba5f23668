"""Studies from config files: sweeps of designs, baselines and reconstructions."""

from oedipus_jax.studies.sweep._run import StudyResult, list_jobs, run_study
from oedipus_jax.studies.sweep._study import load_study
