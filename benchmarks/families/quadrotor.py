"""Predictive control of a quadrotor that must fly past three pillars."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import augpdg_jax as ap

from .control import defects, runge_kutta
from .family import Family, Stages

STAGES, RADIUS, GRAVITY = Stages(13, 4, 20), 0.45, 9.81
PILLARS = np.array([[1.5, 0.1], [3.0, -0.5], [3.2, 0.9]])

# A stage holds four thrusts, and the state that they lead to. The state is the position, the
# attitude as a quaternion, the velocity and the angular velocity.
HOVERING = np.hstack([np.full(4, GRAVITY / 4), [0, 0, 1], [1, 0, 0, 0], np.zeros(6)])
GOAL = HOVERING + 4.5 * np.eye(17)[4]
PRICES = np.repeat([0.5, 5, 10, 5, 1, 0.1], [4, 2, 1, 4, 3, 3])


def _rate(state: Array, thrusts: Array) -> Array:
    real, vector, velocity, spin = state[3], state[4:7], state[7:10], state[10:]
    turning = jnp.hstack([-vector @ spin, real * spin + jnp.cross(vector, spin)]) / 2
    twice = 2 * jnp.cross(vector, jnp.array([0.0, 0, 1]))
    axis = np.array([0, 0, 1]) + real * twice + jnp.cross(vector, twice)
    torques = np.array([[0, 15, 0, -15], [-15, 0, 15, 0], [1, -1, 1, -1.0]]) @ thrusts
    gyroscopic = spin[2] * jnp.hstack([-spin[1], spin[0], 0])
    lift = jnp.sum(thrusts) * axis - np.array([0, 0, GRAVITY])
    return jnp.hstack([velocity, turning, lift, torques + gyroscopic])


advance = runge_kutta(_rate, 0.05)


def clearance(position: np.ndarray) -> float:
    return float(np.linalg.norm(position[:2] - PILLARS, axis=1).min() - RADIUS)


def quadrotor(states: np.ndarray) -> Family:
    """Builds a lane for each of these states. Each first guess keeps the quadrotor in place."""
    prices = np.tile(PRICES, (STAGES.horizon, 1))
    prices[-1, 4:] *= 11

    def intrusion(x: Array, _: Array) -> Array:
        places = x.reshape(STAGES.horizon, 1, -1)[..., 4:6]
        return RADIUS**2 - jnp.sum((places - PILLARS[None]) ** 2, axis=2)

    problem = ap.Problem(
        lambda x, _: jnp.dot(prices.ravel(), (x - np.tile(GOAL, STAGES.horizon)) ** 2),
        intrusion,
        defects(advance, STAGES),
        lower=np.tile(np.repeat([0, -np.inf], [4, 13]), STAGES.horizon),
        upper=np.tile(np.repeat([5, np.inf], [4, 13]), STAGES.horizon),
    )
    staying = np.hstack([np.tile(HOVERING[:4], (len(states), 1)), states])
    return Family(problem, np.tile(staying, STAGES.horizon), states, "nonconvex", stages=STAGES)
