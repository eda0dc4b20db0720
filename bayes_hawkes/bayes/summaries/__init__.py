"""Summaries of a target's likelihood, whose size does not grow with its events. Making them is the work that does.

`summary` is the record. A `reading` takes a target's `rows` at some draws: it fits `parabolas` to them, and the
`conditionals` of the absent edges. From that, `reduction` makes a summary, and `verdicts` measures the one before.
"""
