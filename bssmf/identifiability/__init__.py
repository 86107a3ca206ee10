"""Is a factorization unique? Proofs for exact ones, and measures of how far noisy ones can move."""

from bssmf.identifiability._ambiguity import Ambiguity, ambiguity
from bssmf.identifiability._certify import Certificate, certify
from bssmf.identifiability._scattered import Verdict, check_ssc, passes_necessary_condition
from bssmf.identifiability._stability import Stability, stability

__all__ = [
    "Ambiguity",
    "Certificate",
    "Stability",
    "Verdict",
    "ambiguity",
    "certify",
    "check_ssc",
    "passes_necessary_condition",
    "stability",
]
