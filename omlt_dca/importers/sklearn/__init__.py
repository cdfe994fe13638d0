"""Read fitted scikit-learn estimators, by way of their official exporter."""
