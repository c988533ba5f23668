"""Design and evaluation from end to end. The public names are those of `oedipus_jax` itself."""
