"""The data sweep, the PENN, TracIn and curation. Only training and scoring import torch."""
