"""Settings, exemplars and physics, checked once: what is to be designed or judged."""

import lazy_loader

# The command line reads the settings to make its flags, and should not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
