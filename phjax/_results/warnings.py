"""How a result's remarks become warnings. Samples warn too, so the means lie in a lower layer."""

from phjax._jobs.warnings import FitWarning, announce

__all__ = ["FitWarning", "announce"]
