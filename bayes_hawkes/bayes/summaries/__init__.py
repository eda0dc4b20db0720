"""Summaries of a target's likelihood, whose size does not grow with its events. Making them is the work that does.

`summary` is the record, and `reduction` makes one from a target's `rows` and some draws. `conditionals` fits each
absent edge against the exact likelihood, which shows what else a summary must be right about.
"""
