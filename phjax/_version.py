"""Which phjax this is."""

import time

__version__ = "1.1.0"
# A source file that has changed since this moment may not be the code that runs.
IMPORTED_AT = time.time()
