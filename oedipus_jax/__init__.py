"""Design MRI k-space sampling patterns from exemplar scans.

These names cover the everyday work. The pure JAX functions under them are in the subpackages
`operators`, `bounds`, `search` and `recon`, and the rest of the file handling in `data`.
"""

import lazy_loader

# The stub lists the names. They load on first use, so that `oedipus --help` need not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
