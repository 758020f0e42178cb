"""Evaluates a function with a rule of our own in place of each kink."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._compiler.tracing import walk
from .._core.arrays import PyTree
from .graph import Block, Node
from .kinds import Kink
from .sites import Findings, Site

#: A visit takes a site, the kink there and the data given for that site. It returns the value to
#: use in place of the operation's result, and a report for the caller.
Visit = Callable[[Site, Kink, PyTree], tuple[Array, PyTree]]


def evaluate(
    found: Findings, arguments: Sequence[Any], visit: Visit, given: dict[Site, PyTree]
) -> tuple[list[Array], dict[Site, PyTree]]:
    """The function's results and each site's report.

    Inside a scan, a visit gets one slice of what was given, and its reports are stacked.
    """

    def run(block: Block, arguments: Sequence[Any], given: dict[Site, PyTree]) -> tuple[Any, Any]:
        reports: dict[Site, PyTree] = {}

        def rule(node: Node, inputs: list[Any]) -> Sequence[Any]:
            if node in found.passed:
                return inputs
            if site := found.sites.get(node):
                kink = site.kind.pose(node.equation, *map(jnp.asarray, inputs))
                result, reports[site] = visit(site, kink, given[site])
                return [result.astype(node.equation.outvars[0].aval.dtype)]
            nested = node.body.all_nodes() if node.body else ()
            if inner := [found.sites[n] for n in nested if n in found.sites]:
                outputs, stacked = scan(node, inputs, inner, [given[site] for site in inner])
                reports.update(zip(inner, stacked, strict=True))
                return outputs
            return walk.bind(node.equation, inputs)

        return block.run(arguments, rule), reports

    def scan(node: Node, inputs: list[Any], sites: list[Site], given: list[PyTree]) -> Any:
        def body(arguments: list[Any], own: list[PyTree]) -> tuple[list[Any], list[PyTree]]:
            assert node.body
            outputs, reports = run(node.body, arguments, dict(zip(sites, own, strict=True)))
            return outputs, [reports[site] for site in sites]

        return walk.scan(node.equation, inputs, body, given)

    return run(found.block, arguments, given)
