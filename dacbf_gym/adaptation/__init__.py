"""Choosing the gains: the predictor, its uncertainty, selectors and tables."""
