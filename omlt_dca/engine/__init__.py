"""Arrays in, arrays out: the sub-problem, DCA, regions and the search. No Pyomo."""
