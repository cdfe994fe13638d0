"""Models with tree ensembles: a search over their cells, with the engine solving within each."""
