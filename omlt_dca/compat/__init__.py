"""Every private name of Pyomo or OMLT that the package relies on, and nowhere else.

After an upgrade of either, ``tests/test_compat.py`` names each one that has gone.
"""
