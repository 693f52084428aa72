"""Other ways to avoid obstacles, to hold a filter against. `catalogue.py` names them."""
