"""Proofs by branch and bound.

`stages` picks the methods, `goal` says what is to be shown, and `tree` has the one loop. Each of
`boxes`, `neurons` and `programs` gives that loop a bounder and a branching rule.
"""
