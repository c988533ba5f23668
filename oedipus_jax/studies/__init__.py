"""From scans to results. A scan passes once through problem, running, evaluation, design, report
and sweep, and each folder imports only those before it. The modules here join several.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
