"""What fits, sweeps and bootstraps return."""
