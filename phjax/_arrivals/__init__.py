"""The family of Markovian arrival processes: their data, their law, their models and search."""
