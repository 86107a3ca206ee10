"""Is a factorization unique? Proofs for exact ones, and a measure of stability for noisy ones."""

from bssmf.identifiability._certify import Certificate, certify
from bssmf.identifiability._scattered import Verdict, check_ssc, passes_necessary_condition
from bssmf.identifiability._stability import Stability, stability

__all__ = [
    "Certificate",
    "Stability",
    "Verdict",
    "certify",
    "check_ssc",
    "passes_necessary_condition",
    "stability",
]
