"""Proofs by branch and bound.

`stages` orders a proof, `methods` picks its trees, `goal` says what is to be shown, and `tree` has
the one loop. Each of `boxes`, `neurons` and `programs` gives it a bounder and a branching rule.

A rule takes its own bounder's result, so a new one goes where that tree is built:

    bounder          rule           branches on          tree built in
    BoxBounder       Bisection      a variable's range   boxes/branching.py
    NeuronBounder    LookAhead      a neuron's input     neurons/search.py
    LpBounder        PseudoCosts    a ReLU's sign        programs/exact.py
    MilpBounder      its `branch`   an unbounded ReLU    programs/exact.py
"""
