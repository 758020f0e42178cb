"""The paper's theory as tools: its certificate, and the iteration's behaviour near a solution."""

from ._study.certificate import Certificate, Constants, certificate
from ._study.estimate import estimate_constants, lyapunov
from ._study.local import local_rate, max_stable_step, tune

__all__ = [
    "Certificate",
    "Constants",
    "certificate",
    "estimate_constants",
    "local_rate",
    "lyapunov",
    "max_stable_step",
    "tune",
]
