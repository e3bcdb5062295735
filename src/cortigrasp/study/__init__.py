"""The core: a data set and typed settings go in, and a result of plain data comes out.

Nothing here knows Hydra, touches a file or words a report.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
