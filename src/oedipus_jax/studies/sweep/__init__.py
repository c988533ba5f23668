"""Studies from config files: sweeps of designs, baselines and reconstructions."""

from oedipus_jax.studies.sweep._run import StudyResult, run_study
from oedipus_jax.studies.sweep._study import Study, load_study

__all__ = ["Study", "StudyResult", "load_study", "run_study"]
