"""`python -m oedipus_jax` is the `oedipus` command."""

import sys

from oedipus_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
