"""From a file or a data frame to a sample: what each column is, and which of them are meant."""
