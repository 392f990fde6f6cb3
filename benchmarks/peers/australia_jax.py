"""The Australian model with mobility, as published, written by hand in JAX: RK4 in a scan."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from australia_observation import DAYS, FIRST_DAY, Series, observe
from jax import Array
from jax.tree_util import tree_map
from protocol import (
    Evaluate,
    Problem,
    measure_gradient,
    measure_value,
    read_command_line,
    write_result,
)

STRAINS = ["ba1", "ba2", "ba5"]
STAGES = 4
WA_REOPENS = 793.0
STEPS_PER_DAY = 2
STEP = 1 / STEPS_PER_DAY


class State(NamedTuple):
    """A group is a pair of patch and immunity. Age comes last, where loops vectorise."""

    S: Array  # (group, age)
    E: Array  # (stage, strain, group, age)
    I: Array  # (stage, strain, group, age)
    R: Array  # (strain, group, age)
    W: Array  # (strain, group, age)


class Forcing(NamedTuple):
    """What depends on time but not on the state, and so is computed outside the loop."""

    contacts: Array  # (age of contact, age at risk)
    exposure: Array  # (group,)
    seeding: Array  # (strain,), into each age and group
    people: Array  # (age,)


Derivative = Callable[[State, Forcing], State]


def initial_state(problem: Problem, p: Mapping[str, Array]) -> State:
    immunity = jnp.stack([1 - p["imm_prop"], p["imm_prop"]])
    S = jnp.kron(problem.population.T, immunity[:, None])
    staged = jnp.zeros((STAGES, len(STRAINS), *S.shape))
    return State(S, staged, staged, staged[0], staged[0])


def forcing_at(t: np.ndarray, problem: Problem, p: Mapping[str, Array]) -> Forcing:
    work = np.interp(t, problem.mobility_t, problem.mobility_work)[..., None, None]
    other = np.interp(t, problem.mobility_t, problem.mobility_other)[..., None, None]
    contacts = problem.home + problem.school + work * problem.work + other * problem.other_locations
    wa_open = jnp.clip((t - WA_REOPENS) / p["wa_reopen_period"], 0, 1)
    susceptibility = jnp.stack([1.0, 1 - p["imm_infect_protect"]])
    exposure = jnp.kron(jnp.stack([wa_open, jnp.ones_like(wa_open)], axis=-1), susceptibility)
    starts = jnp.stack([p[f"{strain}_seed_time"] for strain in STRAINS])
    # A triangle ten days wide. Nothing else changes the size of an age band, so its integral
    # gives that size without a sum over the state in every stage.
    phase = jnp.clip((t[..., None] - starts - 5) / 5, -1, 1)
    # Not abs, whose slope at zero is one-sided while clip averages the two sides. Mixing them
    # spoils the gradient when the corners fall on the grid, as they do for a whole-day start.
    seeding = 1 - jnp.maximum(phase, -phase)
    seeded = 2.5 * (1 + phase * (1 + seeding)).sum(axis=-1, keepdims=True)
    return Forcing(
        contacts=jnp.asarray(contacts.swapaxes(-1, -2)),
        exposure=p["contact_rate"] * exposure,
        seeding=seeding / (problem.population.size * len(susceptibility)),
        people=problem.population.sum(axis=1) + seeded / len(problem.population),
    )


def derivative(p: Mapping[str, Array], y: State, forcing: Forcing) -> State:
    prevalence = y.I.sum(axis=(0, 2)) / forcing.people
    force = (prevalence @ forcing.contacts)[:, None] * forcing.exposure[:, None]
    total_force = force.sum(axis=0)
    ba2, ba5 = p["ba2_escape"] * force[1], p["ba5_escape"] * force[2]
    none = jnp.zeros_like(y.S)
    early_in = jnp.stack([none, ba2 * y.R[0], ba5 * (y.R[0] + y.R[1])])
    early_out = y.R * jnp.stack([ba2 + ba5, ba5, none])
    infections = force * (y.S + y.W.sum(axis=0)) + early_in + forcing.seeding[:, None, None]
    leaving_E = STAGES / p["latent_period"] * y.E
    leaving_I = STAGES / p["infectious_period"] * y.I
    waning = y.R / p["natural_immunity_period"]
    return State(
        S=-y.S * total_force,
        E=jnp.concatenate([infections[None], leaving_E[:-1]]) - leaving_E,
        I=jnp.concatenate([leaving_E[-1:], leaving_I[:-1]]) - leaving_I,
        R=leaving_I[-1] - waning - early_out,
        W=waning - y.W * total_force,
    )


def rk4_step(f: Derivative, y: State, start: Forcing, middle: Forcing, end: Forcing) -> State:
    def ahead(step: float, slope: State) -> State:
        return tree_map(lambda value, rate: value + step * rate, y, slope)

    k1 = f(y, start)
    k2 = f(ahead(STEP / 2, k1), middle)
    k3 = f(ahead(STEP / 2, k2), middle)
    k4 = f(ahead(STEP, k3), end)
    return ahead(STEP / 6, tree_map(lambda a, b, c, d: a + 2 * (b + c) + d, k1, k2, k3, k4))


def terms_and_outputs(problem: Problem, point: Array) -> tuple[Series, Series]:
    p = problem.named(point)

    def record(y: State) -> tuple[Array, Array]:
        return y.I[0].sum(axis=1), y.S[:, -1].sum()

    def step(y: State, forcings: list[Forcing]) -> tuple[State, tuple[Array, Array]]:
        y = rk4_step(partial(derivative, p), y, *forcings)
        return y, record(y)

    t = FIRST_DAY + STEP * np.arange((len(DAYS) - 1) * STEPS_PER_DAY)
    forcings = [forcing_at(t + offset, problem, p) for offset in (0, STEP / 2, STEP)]
    start = initial_state(problem, p)
    _, records = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), start, forcings)
    first_stage, S_75plus = (
        jnp.concatenate([first[None], rest])[::STEPS_PER_DAY]
        for first, rest in zip(record(start), records, strict=True)
    )
    seropos_75plus = 1 - S_75plus / forcing_at(DAYS, problem, p).people[:, -1]
    onsets = STAGES / p["infectious_period"] * first_stage
    fatality = jnp.outer(jnp.stack([1.0, p["ba2_rel_ifr"], 1.0]), problem.ifr)
    return observe(
        problem, p, onsets.sum(axis=(1, 2)), (onsets * fatality).sum(axis=(1, 2)), seropos_75plus
    )


def build_value(problem: Problem) -> Evaluate:
    return jax.jit(partial(terms_and_outputs, problem))


def build_value_and_gradient(problem: Problem) -> Evaluate:
    def log_likelihood(point: Array) -> Array:
        terms, _ = terms_and_outputs(problem, point)
        return sum(terms.values())

    return jax.jit(jax.value_and_grad(log_likelihood))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    problem, result = read_command_line(__doc__)
    points = problem.parameter_values
    measurements = measure_value(partial(build_value, problem), points)
    measurements |= measure_gradient(partial(build_value_and_gradient, problem), points)
    write_result(result, measurements, ["jax", "jaxlib", "numpy"])


if __name__ == "__main__":
    main()
