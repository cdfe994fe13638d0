"""The operator's tables: a history of loads and prices, and the hours to plan."""
