"""Run dca, OMLT's formulations and projected gradient on one model, under the same rules."""
