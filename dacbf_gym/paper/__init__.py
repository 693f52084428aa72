"""The paper's experiments and its certificate."""
