"""The paper's bounds, as numbers. `certificate.certify` computes them all."""
