"""The search for Erlang mixtures by their number of branches, through real shapes."""
