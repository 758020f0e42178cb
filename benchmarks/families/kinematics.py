"""Inverse kinematics of a redundant arm."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import augpdg_jax as ap

from .family import Family

# These are the Denavit-Hartenberg parameters of seven revolute joints. Each twist is given as a
# sign, which multiplies a quarter turn.
OFFSETS = 0.34, 0.0, 0.4, 0.0, 0.4, 0.0, 0.126
TWISTS = -1, 1, 1, -1, -1, 1, 0
LIMITS = np.radians([170, 120, 170, 120, 170, 120, 175])
REST = np.array([0, 0.6, 0, -1.4, 0, 1.2, 0])


def _hand(angles: Array) -> Array:
    pose = jnp.eye(4)
    for angle, offset, twist in zip(angles, OFFSETS, TWISTS, strict=True):
        c, s, level = jnp.cos(angle), jnp.sin(angle), 1.0 - abs(twist)
        joint = jnp.array([[c, -s, 0, 0], [s, c, 0, 0], [0, 0, 1, offset], [0, 0, 0, 1]])
        link = np.array([[1, 0, 0, 0], [0, level, -twist, 0], [0, twist, level, 0], [0, 0, 0, 1]])
        pose = pose @ joint @ link
    return pose[:3]


def inverse_kinematics(count: int) -> Family:
    """The posture nearest to rest that puts the hand in a given pose, within the joints' limits.

    The orientation's error also vanishes at half a turn, where the constraints lose rank. That
    gives the lanes with far targets other minima, and makes them hard.
    """

    def miss(angles: Array, target: Array) -> Array:
        pose, goal = _hand(angles), target.reshape(3, 4)
        turn = goal[:, :3].T @ pose[:, :3]
        axis = [turn[2, 1] - turn[1, 2], turn[0, 2] - turn[2, 0], turn[1, 0] - turn[0, 1]]
        return jnp.concatenate([pose[:, 3] - goal[:, 3], jnp.array(axis) / 2])

    problem = ap.Problem(
        lambda angles, _: jnp.sum((angles - REST) ** 2), equality=miss, lower=-LIMITS, upper=LIMITS
    )
    postures = REST + np.random.default_rng(8).uniform(-0.7, 0.7, (count, 7))
    reachable = jax.jit(jax.vmap(_hand))(np.clip(postures, -0.98 * LIMITS, 0.98 * LIMITS))
    targets = np.asarray(reachable).reshape(count, 12)
    return Family(problem, np.tile(REST, (count, 1)), targets, "nonconvex")
