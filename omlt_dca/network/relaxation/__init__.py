"""Linear relaxations of a network on a box, and the bounds that they give.

`envelopes` and `tangents` put lines around one activation. `boxes` propagates them through a
network on many small boxes at once. For one box with many inputs, `reduction` folds the stable
neurons away into a `reduced` network, on which `dual` and `ascent` optimise lines and multipliers.
"""
