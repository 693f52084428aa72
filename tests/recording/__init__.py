"""What a release promises, in a form that can be stored and compared.

release_record.py stores it, and the tests in release/ run the same code again. So add cases
freely, but never change one that is stored.
"""

from pathlib import Path

import dacbf_gym

ENV = "DynamicUnicycle2D-v0"
CHECKOUT = Path(dacbf_gym.__file__).parent.parent
STORED = Path(__file__).parent.parent / "stored"
V1, SECOND = STORED / "v1", STORED / "4d8aeb7"
PREDICTOR = SECOND / "predictor.safetensors"
"""Adaptive cases use this one, so that the shipped predictor can be refitted."""
