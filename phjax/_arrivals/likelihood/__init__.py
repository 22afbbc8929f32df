"""The likelihood of gaps and of counts, as a product of one matrix for each observation."""
