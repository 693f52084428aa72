"""Choosing the gains: the predictor, its doubt, selectors and tables."""
