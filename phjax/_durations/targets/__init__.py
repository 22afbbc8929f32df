"""What a fit aims at: samples, densities and moments."""
