"""Predictive control by multiple shooting. Each lane starts from its own state."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

import augpdg_jax as ap

from .family import Family, Stages

Dynamics = Callable[[Array, Array], Array]


def runge_kutta(rate: Dynamics, dt: float) -> Dynamics:
    def step(state: Array, control: Array) -> Array:
        slopes = [rate(state, control)]
        for fraction in (0.5, 0.5, 1.0):
            slopes.append(rate(state + fraction * dt * slopes[-1], control))
        return state + dt / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])

    return step


def defects(step: Dynamics, stages: Stages) -> Dynamics:
    def gaps(x: Array, params: Array) -> Array:
        plan = x.reshape(stages.horizon, -1)
        controls, arrivals = plan[:, : stages.controls], plan[:, stages.controls :]
        departures = jnp.vstack([params[: stages.states], arrivals[:-1]])
        return arrivals - jax.vmap(step)(departures, controls)

    return gaps


def masses(count: int, horizon: int = 20, bodies: int = 4) -> Family:
    """Brings a chain of masses and springs to rest, with limited actuators between neighbours."""
    stages = Stages(2 * bodies, bodies - 1, horizon)
    springs = scipy.linalg.toeplitz([-2.0, 1.0, *np.zeros(bodies - 2)])
    actuators = -np.diff(np.eye(bodies), axis=1)
    rates = np.block(
        [
            [0 * springs, np.eye(bodies), 0 * actuators],
            [springs, 0 * springs, actuators],
            [np.zeros((stages.controls, stages.states + stages.controls))],
        ]
    )
    # The forces are held constant for half a second (a zero-order hold).
    held = scipy.linalg.expm(0.5 * rates)[: stages.states]
    a, b = held[:, : stages.states], held[:, stages.states :]
    limits = np.tile(np.repeat([0.5, 4.0], [stages.controls, stages.states]), horizon)
    problem = ap.Problem(
        lambda x, _: jnp.sum(x**2),
        equality=defects(lambda state, force: a @ state + b @ force, stages),
        lower=-limits,
        upper=limits,
    )
    states = np.random.default_rng(5).uniform(-1, 1, (count, stages.states))
    return Family(problem, np.zeros((count, limits.size)), states, "quadratic", stages=stages)


def cart_pole(count: int, horizon: int = 25) -> Family:
    """Rights a tilted pole on a cart, with a limited force and a limited track."""
    pole, length, gravity = 0.2, 0.5, 9.81  # The cart's mass is 1.

    def rate(state: Array, force: Array) -> Array:
        s, c, turning = jnp.sin(state[1]), jnp.cos(state[1]), state[3]
        cart = (force[0] + pole * s * (length * turning**2 - gravity * c)) / (1 + pole * s**2)
        return jnp.array([state[2], turning, cart, (gravity * s - c * cart) / length])

    stages = Stages(4, 1, horizon)
    # The prices are for the force, the position, the tilt, the speed and the rate of tilt.
    prices = np.tile([0.01, 2, 10, 0.1, 0.1], horizon)
    limits = np.tile([12, 2, np.inf, np.inf, np.inf], horizon)
    problem = ap.Problem(
        lambda x, _: jnp.dot(prices, x**2),
        equality=defects(runge_kutta(rate, 0.05), stages),
        lower=-limits,
        upper=limits,
    )
    states = np.random.default_rng(6).uniform(-0.5, 0.5, (count, 4))
    return Family(problem, np.zeros((count, limits.size)), states, "nonconvex", stages=stages)


def obstacles(count: int, horizon: int = 30) -> Family:
    """Steers a car along a lane that three discs block. The first guess drives through them all."""
    wheelbase, radius, cruise, dt = 1.0, 0.8, 2.0, 0.25
    stages, road = Stages(4, 2, horizon), cruise * dt * horizon

    def rate(state: Array, control: Array) -> Array:
        (_, _, heading, speed), (throttle, steering) = state, control
        turning = speed * jnp.tan(steering) / wheelbase
        return jnp.array([speed * jnp.cos(heading), speed * jnp.sin(heading), turning, throttle])

    def intrusion(x: Array, params: Array) -> Array:
        places, centres = x.reshape(horizon, 1, 6)[..., 2:4], params[4:].reshape(1, 3, 2)
        return radius**2 - jnp.sum((places - centres) ** 2, axis=2)

    # A stage holds the throttle, the steering angle, two coordinates, the heading and the speed.
    straight = np.outer(np.arange(1, horizon + 1), [0, 0, cruise * dt, 0, 0, 0])
    straight = (straight + np.array([0, 0, 0, 0, 0, cruise])).ravel()
    prices = np.tile([0.5, 2, 0.2, 0.5, 0.2, 0.5], horizon)
    problem = ap.Problem(
        lambda x, _: jnp.dot(prices, (x - straight) ** 2),
        intrusion,
        defects(runge_kutta(rate, dt), stages),
        lower=np.tile([-2, -0.6, -np.inf, -3, -np.inf, 0], horizon),
        upper=np.tile([2, 0.6, np.inf, 3, np.inf, 4], horizon),
    )
    middle = np.array([0, 0, 0, cruise, 0.25 * road, 0, 0.5 * road, 0, 0.75 * road, 0])
    spread = np.array([0.3, 0.3, 0.2, 0.3, *6 * [0.5]])
    params = middle + spread * np.random.default_rng(7).uniform(-1, 1, (count, 10))
    return Family(problem, np.tile(straight, (count, 1)), params, "nonconvex", stages=stages)
