"""The smooth program that stands for one with kinks.

Each entry of a kink becomes a variable `t`, with a row `piece - t <= 0` for each of its pieces.
This epigraph is exact wherever a smaller `t` helps the objective or the constraints. Elsewhere, a
penalty on one row's slack holds `t` to that piece. The penalties are data, so the same program
serves whichever sign a kink has.

A norm has one piece. In an inequality that piece has a row too, so that a cone's constraint stays
linear in `t`, as in Vanderbei and Shanno (1998). Elsewhere the piece itself stands for the norm,
which takes fewer steps. Where a larger norm would help, the norm is left as it was written.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.tracing.cache import Cache
from .._compiler.tracing.code import describe, trace
from .._core import settings
from .._core.arrays import Layout, PyTree, join
from .._problem.model import Model
from .._problem.program import Constants, Program
from . import rewriting, sites
from .kinds import Kink
from .rows import Rows
from .sites import Doubt, Findings, Site

FUNCTIONS = "objective", "inequality", "equality"
_NO_BOUND = {"lower": -np.inf, "upper": np.inf}


class Modes(NamedTuple):
    """The data that say how the smooth program treats each kink."""

    # Each entry is lifted as its largest piece (1) or its smallest (-1), or is left as written (0).
    side: Array
    penalty: Array  # The objective gains each row's slack times that row's penalty.
    floor: Array  # The lower bound of each norm's variable.


@dataclass(eq=False)
class Lifting:
    """A program's kinks. Their entries lie in one vector, with those of the norms last."""

    shapes: Model  # The user's model, with a `ShapeDtypeStruct` in place of each array.
    findings: dict[str, Findings]

    @property
    def written(self) -> Program:
        return self.shapes.program

    @functools.cached_property
    def is_doubtful(self) -> bool:
        return any(site.doubt for site in self.sites)

    @functools.cached_property
    def may_soften(self) -> bool:
        """Whether the objective has a kink inside a curved function, where a price has no bound.

        Penalties serve an equality better, since the steps wander along a sharply bent constraint.
        """
        sites = {name: found.sites.values() for name, found in self.findings.items()}
        curved = any(s.doubt == Doubt.CURVED and not s.kind.is_cone for s in sites["objective"])
        return curved and not sites.get("equality") and not self.written.unliftable

    @functools.cached_property
    def sites(self) -> list[Site]:
        found = (site for each in self.findings.values() for site in each.sites.values())
        # Sites with equally many pieces stand together, so that the rows have few blocks.
        return sorted(found, key=lambda site: (site.kind.is_cone, site.pieces))

    @functools.cached_property
    def entries(self) -> Layout:
        return Layout(None, tuple(site.shape for site in self.sites))

    def for_entries(self, values: Sequence[Any]) -> np.ndarray:
        """Repeats each site's value for all its entries."""
        return np.repeat(values, list(map(math.prod, self.entries.shapes)))

    @functools.cached_property
    def rows(self) -> Rows:
        return Rows.of((math.prod(site.shape), site.pieces) for site in self.sites)

    @functools.cached_property
    def is_cone(self) -> np.ndarray:
        """For each entry, whether it is a norm."""
        return self.for_entries([site.kind.is_cone for site in self.sites])

    @functools.cached_property
    def has_rows(self) -> np.ndarray:
        """For each entry, whether its rows are ever used."""
        return self.for_entries([site.has_rows for site in self.sites])

    @functools.cached_property
    def cones(self) -> int:
        """The number of entries that are norms."""
        return int(self.is_cone.sum())

    def describe(self) -> str:
        labels = ", ".join(dict.fromkeys(site.kind.label for site in self.sites))
        return f"{self.entries.size:,} entries of {labels}"

    def blank_modes(self, lanes: tuple[int, ...] = ()) -> Modes:
        sizes = self.entries.size, self.rows.size, self.cones
        return Modes(*(np.zeros((*lanes, n), self.written.dtype) for n in sizes))  # type: ignore[arg-type]

    def split(self, t: Array) -> list[Array]:
        """Splits the entries into two leaves. The second has the norms, which need bounds."""
        return [t[: len(t) - self.cones], t[len(t) - self.cones :]]

    def evaluate(
        self,
        names: Sequence[str],
        constants: Constants,
        arguments: Sequence[Array],
        visit: rewriting.Visit,
        given: Sequence[Array],
    ) -> tuple[dict[str, list[Array]], PyTree]:
        """Evaluates the named functions, with `visit` called in place of each kink.

        Each vector in `given` has a value for every entry, and a visit gets its own site's part of
        each. The results are the functions' outputs, and the visits' reports joined into vectors.
        """
        parts = dict(
            zip(self.sites, zip(*map(self.entries.split, given), strict=True), strict=True)
        )
        results, reports = {}, {}
        for name in names:
            inputs = [*constants[name], *arguments]
            results[name], found = rewriting.evaluate(self.findings[name], inputs, visit, parts)
            reports.update(found)
        ordered = [reports[site] for site in self.sites if site in reports]
        dtype = self.written.dtype
        return results, jax.tree.map(lambda *a: join(a, dtype), *ordered) if ordered else None

    def model(self, written: Model, modes: Modes, filler: Any = None) -> Model:
        """The smooth model. Given a `filler`, it uses that in place of an infinite bound."""
        constants = written.constants | {
            name: [a for source in self._sources(name) for a in written.constants[source]]
            for name in FUNCTIONS
            if name in self.program.code
        }
        bounds: dict[str, Any] = {}
        for side, none in _NO_BOUND.items():
            needed = side == "lower" and self.cones and side not in self.written.code
            if side in written.bounds or needed:
                free = np.array(none, self.written.dtype) if filler is None else filler
                given = written.bounds.get(side, [free] * len(self.written.variables.shapes))
                bounds[side] = [*given, free, modes.floor if side == "lower" else free]
        return Model(self.program, constants, bounds, [*written.params, *modes])

    @functools.cached_property
    @settings.own()
    def program(self) -> Program:
        """The smooth program. It adds `t` to the user's variables, and the modes to the params."""
        written, dtype = self.written, self.written.dtype
        leaves = [jax.ShapeDtypeStruct(shape, dtype) for shape in written.variables.shapes]
        t = jax.eval_shape(self.split, jax.ShapeDtypeStruct((self.entries.size,), dtype))
        params, modes = self.shapes.params, jax.tree.map(describe, self.blank_modes())
        code = {}
        for name in dict.fromkeys([*written.code, "inequality"]):
            if name in FUNCTIONS:
                constants = [self.shapes.constants[source] for source in self._sources(name)]
                smooth = functools.partial(self._function, name)
                code[name] = trace(smooth, constants, leaves, t, params, modes).pruned()
            else:
                bound = functools.partial(self._bound, name)
                code[name] = trace(bound, self.shapes.constants[name], params, modes)
        rough = written.unliftable or self.is_doubtful
        variables = Layout.of((written.variables.tree(leaves), *t))
        return Program(dtype, variables, code, rough, written.unliftable, self.cones)

    def _sources(self, name: str) -> list[str]:
        """The user's functions that this function of the smooth program evaluates."""

        def is_needed(site: Site) -> bool:
            """The inequality has every row, and the objective those that may get a penalty."""
            return name == "inequality" or (name == "objective" and not site.kind.is_cone)

        found = self.findings.items()
        return [n for n, each in found if n == name or any(map(is_needed, each.sites.values()))]

    def _function(
        self, name: str, constants: list[Any], x: Any, t: Any, params: Any, modes: Modes
    ) -> PyTree:
        sources = self._sources(name)
        named, given = dict(zip(sources, constants, strict=True)), (jnp.concatenate(t), modes.side)
        results, rows = self.evaluate(sources, named, [*x, *params], _lifted, given)
        if name == "objective":
            return results[name][0] + self._penalties(modes, rows)
        own = self.written.layout(name).tree(results.get(name, []))
        return (own, rows) if name == "inequality" else own

    def _penalties(self, modes: Modes, rows: Array) -> Array | float:
        """A norm gets no penalty. Its row is left out, since its Hessian may be a long sum."""
        if not (count := self.rows.size - self.cones):
            return 0.0
        penalty = modes.penalty[:count]
        # An unused row is -inf, so it is masked: its product with zero would be NaN.
        return -jnp.sum(penalty * jnp.where(penalty > 0, rows[:count], 0))

    def _bound(self, side: str, constants: Any, params: Any, modes: Modes) -> list[Array]:
        free = jnp.asarray(_NO_BOUND[side], self.written.dtype)
        given = self.written.code[side](constants, *params)
        return [*given, free, modes.floor if side == "lower" else free]


def _lifted(site: Site, kink: Kink, given: tuple[Array, Array]) -> tuple[Array, Array]:
    """The result with `t` in place of the kink's value, and the rows that bound `t` from below."""
    t, mode = (a.astype(kink.value.dtype) for a in given)
    if not site.has_rows:
        value = jnp.where(mode != 0, kink.pieces(t)[..., 0], kink.value)
        return value, jnp.full((*t.shape, 1), -jnp.inf, t.dtype)
    side = kink.side if isinstance(kink.side, int) else mode
    value = side * t
    rows = (side if isinstance(side, int) else side[..., None]) * kink.pieces(value) - t[..., None]
    if site.doubt or site.kind.is_cone:
        value = jnp.where(mode != 0, value, kink.value)
        rows = jnp.where(mode[..., None] != 0, rows, -jnp.inf)
    return kink.result(value), rows


_found: Cache[tuple[Program, Lifting | None]] = Cache(256)


@settings.own()
def examine(model: Model) -> tuple[Model, Lifting | None]:
    """The model, marked `rough` if it may not be smooth, and its `Lifting` if it has one."""
    program, lifting = _found.get(model.program, lambda: _examined(model))
    return replace(model, program=program), lifting


def _examined(model: Model) -> tuple[Program, Lifting | None]:
    program, count = model.program, len(model.program.variables.shapes)
    codes = {name: program.code[name] for name in FUNCTIONS if name in program.code}
    if not any(map(sites.may_have_kinks, codes.values())):
        return program, None

    def inputs(name: str) -> list[Any]:
        kinds = (variable.aval for variable in program.code[name].body.jaxpr.invars)
        return [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in kinds]

    first = {name: len(constants) for name, constants in model.constants.items()}
    findings = {
        name: sites.find(code, range(first[name], first[name] + count), name)
        for name, code in codes.items()
    }
    liftable = any(each.sites for each in findings.values())
    unliftable = any(each.rough for each in findings.values())
    program = replace(program, rough=liftable or unliftable, unliftable=unliftable)
    if not liftable:
        return program, None
    constants = {name: inputs(name)[: first[name]] for name in program.code}
    shapes = Model(program, constants, {}, inputs("objective")[first["objective"] + count :])
    return program, Lifting(shapes, findings)
