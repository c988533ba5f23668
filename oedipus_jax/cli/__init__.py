"""The `oedipus` command: argument parsing and printing only."""

from oedipus_jax.cli._app import main

__all__ = ["main"]
