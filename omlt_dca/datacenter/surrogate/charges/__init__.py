"""Networks that predict the whole charge from the loads, for a market whose conditions stay."""
