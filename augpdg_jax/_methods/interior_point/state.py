"""The method's state for a tile. A vector is `[entries, lanes]`, and a scalar `[1, lanes]`."""

import enum
from typing import Any, NamedTuple, TypeVar

from jax import Array

from ..._core.solution import Residuals
from ..._kkt.system import AnyMatrices, System, Values
from .acceptance import Measures
from .barrier import Barrier

Part = TypeVar("Part", bound=NamedTuple)


def replace(part: Part, **changes: Any) -> Part:
    """As `_replace`, but a dictionary changes the fields of a nested part.

    A plain number may be given for an array, since `lanes.choose` turns it into one.
    """
    for name, change in changes.items():
        if isinstance(change, dict):
            changes[name] = replace(getattr(part, name), **change)
    return part._replace(**changes)


class Phase(enum.IntEnum):
    START = 0  # Scales, slacks and multipliers are chosen.
    BARRIER = 1  # The regular phase takes barrier steps on the user's problem.
    RESTORATION = 2  # Barrier steps minimise the violation.
    ACTIVE_SET = 3  # Newton steps without the barrier are judged by the stopping test.
    DONE = 4
    RAY = 5  # The functions are sampled ahead of iterates that diverge.
    # The functions are sampled at the user's start, before the problem is called infeasible.
    ORIGIN = 6


class Event(enum.IntEnum):
    """What ends a phase. `transitions.py` decides which phase comes next."""

    NONE = 0
    CONVERGING = enum.auto()  # The iterate is near enough to a solution to show the active set.
    NONFINITE = enum.auto()  # A function is not finite at the start.
    CRAMPED = enum.auto()  # The steps are far longer than the distance to the boundary allows.
    OUTGROWN = enum.auto()  # The steps are in trouble, and the start's scales were too short.
    BLOCKED = enum.auto()  # The violation will not fall.
    STALLED = enum.auto()  # The steps make no progress, though the violation is small.
    RESTORED = enum.auto()  # The violation has fallen enough.
    FEASIBLE = enum.auto()  # The violation has vanished.
    INFEASIBLE = enum.auto()  # The violation is at a positive minimum.
    SADDLE = enum.auto()  # The KKT conditions hold at a point that may be no minimum.
    PLATEAU = enum.auto()  # The objective has become exactly flat in one variable.
    DIVERGING = enum.auto()  # The iterates have gone far downhill.
    UNBOUNDED = enum.auto()  # Nothing stops the objective from falling along the iterates' ray.
    # A constraint, a rising objective or a solution lies far from the start.
    OBSTRUCTED = enum.auto()
    ROUGH = enum.auto()  # The steps keep running into a kink or a jump.
    FAILED = enum.auto()  # This attempt is hopeless.
    LIMIT = enum.auto()  # The steps have run out.


class Place(enum.IntEnum):
    """The point near which a new start lies."""

    ITERATE = 0
    TESTED = 1  # The stopping test has just seen this point.
    NEAREST = 2  # Of all points that restorations have seen, this one has the least violation.
    ORIGIN = 3
    NEW_ORIGIN = 4  # The origin has just been moved, and its scales are not known yet.


class Iterate(NamedTuple):
    x: Array
    s: Array  # These are the slacks, with `c + s = 0`. An equality's slack is zero.
    y: Array


class Evaluation(NamedTuple):
    """The point of this pass, with the functions and their derivatives there."""

    system: System
    matrices: AnyMatrices
    point: Iterate
    values: Values  # Remote constraints are marked as absent in these values.
    free: Array  # This marks the variables whose two bounds differ.
    all_rows: Array  # These are the values of all constraints, remote ones included.
    finite: Array
    feasible: Array  # Whether the constraints hold, in the scales of the latest start.
    tol: Array


class Scaling(NamedTuple):
    """The scales that were chosen at the latest start."""

    variables: Array
    objective: Array
    weights: Array  # The violation weighs each constraint by this. A bound's weight is zero.
    interior: tuple[Array, Array]  # No function is called nearer to the bounds than this.
    has_remote: Array  # Whether any constraint is left out for being remote.
    nears_remote: Array  # Whether the latest point has come near a remote constraint.


class Regularisation(NamedTuple):
    """What is added to the diagonal of Newton's equations."""

    primal: Array  # The variables get this share of the usual proximal term.
    dual: Array  # The constraints get this share of the usual proximal term.
    damping: Array  # The last step added this multiple of the metric to the Hessian.
    recent_damping: Array  # The latest damped step had this much. It is zero if there was none.
    least_damping: Array  # The next step's damping is at least this large.


class Search(NamedTuple):
    """The line search from the iterate."""

    direction: Iterate
    alpha: Array  # This is the step size for `x` and `s`.
    dual_alpha: Array  # This is the step size for `y`.
    backtracks: Array  # This is negative if the next trial is accepted whatever its merit.
    measures: Measures  # These are the iterate's measures.
    residual: Array  # This is the iterate's `c + s`.
    slope: Array  # The barrier function has this slope along the direction.
    curvature: Array  # This is the curvature along the direction, in the damping's unit.
    noise: Array  # Rounding may change the barrier function by this much.
    price_noise: Array  # Rounding may change `y' (c + s)` by this much.
    funnel: Array  # No trial may have more violation than this.
    exact: Array  # Whether the model is exact, so that any finite trial is accepted.


class Watchdog(NamedTuple):
    """The iterate to return to, if a step that was taken on trust does not pay off."""

    iterate: Iterate
    measures: Measures
    log_growth: Array  # This is the sum of `log(s / old s)` since the kept iterate.
    steps_left: Array  # This is zero if no step is on trust.
    patience: Array  # This many more steps must be shortened before one is taken on trust.


class Progress(NamedTuple):
    """How the barrier steps since the latest start have fared."""

    steps: Array
    least_error: Array
    least_objective: Array
    idle: Array  # For this many steps, neither the error nor the objective has fallen.
    short_steps: Array  # This many steps in a row have been cut very short by the boundary.
    collisions: Array  # This counts the refusals that suggest a kink, less the whole steps.
    crossover: Array  # Active-set steps are tried once the error is below this.
    gap: Array  # This is the latest iterate's mean `s y`, in the objective's scale.
    move: Array  # This is the length of the latest predictor, in the variables' scales.
    reach: Array  # The boundary allowed this share of the latest predictor.


class Restoration(NamedTuple):
    target: Array  # The restoration ends once the squared violation has fallen to this.
    elastic_p: Array  # This is the variable `p` of the restoration's problem.
    last_squares: Array
    gauss_newton: Array  # Whether the next step leaves out the constraints' curvature.
    level: Array  # The squared violation last fell clearly to this level.
    level_steps: Array  # The squared violation has stayed near `level` for this many steps.
    nearest: Array  # Of all points that restorations have seen, this one is nearest to feasible.
    least_violation: Array  # This is the squared violation at `nearest`, with the origin's weights.


class ActiveSet(NamedTuple):
    """The active-set steps have their own point. The iterate waits, in case they fail."""

    x: Array
    y: Array
    last_residual: Array
    last_move: Array
    last_rate: Array  # This is the ratio of the last move to the move before it.
    least_move: Array
    least_error: Array
    idle: Array  # For this many steps, neither the move nor the error has fallen.
    steps: Array
    slow_steps: Array  # This many steps were only a little shorter than the step before.
    creeping: Array  # Whether most steps were slow, as happens where the curvature vanishes.
    old_primal: Array  # The barrier steps get this regularisation back if they resume.
    old_dual: Array


class Ray(NamedTuple):
    """What is known of iterates that have diverged."""

    far: Array  # The iterates had come to this point.
    verdict: Array  # This event is believed once a feasible point is found near the start.


class Origin(NamedTuple):
    """The point from which distances are measured.

    The origin is the user's start, unless a solution has proved to lie far from there. The origin
    is then moved near that solution.
    """

    x: Array
    scale: Array
    objective: Array  # This is NaN until the functions have been evaluated there.
    objective_scale: Array
    gradient: Array
    weights: Array


class Start(NamedTuple):
    """What is asked of the next start."""

    place: Array
    spread: Array  # The start lies about this many scales from `place`.
    onward: Array  # Whether the start lies along the last step, and not in an arbitrary direction.
    roaming: Array  # Whether the spread is measured in the box, where that is wider than a scale.
    push: Array  # The start moves at most this many scales off the bounds.
    barrier: Array  # The start's `mu` is this share of the usual one.
    funnel: Array  # The funnel is this many times wider than the first violation.
    least_scale: Array  # Earlier steps have proved that the variables need these scales.
    warm: Array  # Whether the start uses the multipliers that the user gave.
    cautious: Array  # Whether earlier steps have run into trouble.
    restoring: Array  # Whether the start begins a restoration.
    target: Array  # The restoration ends at this share of its first squared violation.
    final: Array  # Whether the restoration is to prove that the problem is infeasible.


class Attempts(NamedTuple):
    """Counts of the remedies that the solve has tried."""

    number: Array  # This many attempts have begun at points other than the user's start.
    began: Array  # The present attempt began at this step.
    stalls: Array
    escapes: Array  # This many tries have been made to leave the last saddle.
    saddle_objective: Array
    shifts: Array  # The start has been moved this many times because a function was not finite.
    enlargements: Array  # The start has been made again this many times because it was cramped.
    ending: Array  # If the next stopping test fails, the solve ends with this status.


class Witness(NamedTuple):
    """The lowest feasible point that has been seen."""

    x: Array
    objective: Array  # This is infinite if there is none.


class Best(NamedTuple):
    """The point to return, of those that the stopping test has seen."""

    x: Array
    y: Array
    bound_multipliers: Array
    objective: Array
    residuals: Residuals
    score: Array  # A lower score is better, and a solution's is negative.


class Latest(NamedTuple):
    """What was measured at the latest iterate."""

    objective: Array
    residuals: Residuals


class State(NamedTuple):
    phase: Array
    event: Array
    status: Array
    steps: Array
    rough: Array  # Whether kinks or jumps are suspected, so that trouble ends the solve early.
    iterate: Iterate
    scaling: Scaling
    barrier: Barrier
    regularisation: Regularisation
    search: Search
    watchdog: Watchdog
    progress: Progress
    restoration: Restoration
    active_set: ActiveSet
    ray: Ray
    origin: Origin
    start: Start
    attempts: Attempts
    witness: Witness
    best: Best
    latest: Latest
