"""What every model shares: input checks, weights, the driver loop and the result."""

from .backward import Backward, unroll
from .checks import check_choice, check_count, check_number
from .driver import Callback, ConvergenceWarning, Progress
from .model import EmptyPhaseWarning, Model, Restoration
from .problem import Problem
from .result import Segmentation
from .smoother import Smoother
from .solver import Backend, Solver
from .weights import Tunable, Weight

__all__ = [
    "Backend", "Backward", "Callback", "ConvergenceWarning", "EmptyPhaseWarning", "Model",
    "Problem", "Progress", "Restoration", "Segmentation", "Smoother", "Solver", "Tunable",
    "Weight", "check_choice", "check_count", "check_number", "unroll",
]  # fmt: skip
