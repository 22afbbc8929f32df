"""Reading a file or a data frame into a sample.

`read` goes through three stages. First, `formats` opens the source as a `SourceTable`. Then `roles`
decides which column holds the times, the events and so on. Last, `records` turns those columns into
numbers in one unit, and `cells` tells it what each text means. The reader does not guess in
silence: where two readings are possible, it refuses or warns, and names the flag that settles the
doubt.
"""
