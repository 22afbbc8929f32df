"""Formulas such as `"age + C(stage) * treated"`, in the language of formulaic.

formulaic hands a formula's text to `eval`, even while it parses. A saved fit holds such text, so
phjax reads and evaluates formulas itself, and takes only splines, scalings and contrasts from
formulaic. `terms` expands a formula into products of factors, `trees` parses each factor,
`evaluation` computes it, `design` multiplies the factors out, and `formula` joins these steps.
"""
