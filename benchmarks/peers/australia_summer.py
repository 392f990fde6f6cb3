"""The Australian model with mobility, as published, in summer2: the authors' framework."""

from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from australia_observation import FIRST_DAY, LAST_DAY, Series, observe
from jax import Array
from protocol import Evaluate, Problem, measure_value, read_command_line, write_result
from summer2 import CompartmentalModel, StrainStratification, Stratification
from summer2.functions.time import get_linear_interpolation_function
from summer2.parameters import Data, DerivedOutput, Function, Parameter, Time

AGES = [str(age) for age in range(0, 80, 5)]
PATCHES = ["wa", "other"]
IMMUNITY = ["nonimm", "imm"]
STRAINS = ["ba1", "ba2", "ba5"]
LATENT = ["E1", "E2", "E3", "E4"]
INFECTIOUS = ["I1", "I2", "I3", "I4"]
COMPARTMENTS = ["S", *LATENT, *INFECTIOUS, "R", "W"]
INFECTIONS = ["first_infection", "early_reinfection", "late_reinfection"]
WA_REOPENS = 793.0
SOLVER_ARGS = {"rtol": 1.4e-4, "atol": 1.4e-4, "max_step": 1.0}


def build_model(problem: Problem) -> CompartmentalModel:
    model = CompartmentalModel((FIRST_DAY, LAST_DAY), COMPARTMENTS, INFECTIOUS)
    add_natural_history(model)
    add_strains(model)
    add_ages(model, problem)
    add_patches(model)
    add_immunity(model)
    add_seeding(model)
    set_population(model, problem)
    request_outputs(model, problem)
    return model


def add_natural_history(model: CompartmentalModel) -> None:
    model.add_infection_frequency_flow("first_infection", Parameter("contact_rate"), "S", "E1")
    for stages, period in [
        ([*LATENT, "I1"], "latent_period"),
        ([*INFECTIOUS, "R"], "infectious_period"),
        (["R", "W"], "natural_immunity_period"),
    ]:
        rate = (len(stages) - 1) / Parameter(period)
        for source, dest in pairwise(stages):
            model.add_transition_flow(f"{source}_to_{dest}", rate, source, dest)


def add_strains(model: CompartmentalModel) -> None:
    model.stratify_with(StrainStratification("strain", STRAINS, COMPARTMENTS[1:]))
    contact_rate = Parameter("contact_rate")
    for order, new in enumerate(STRAINS):
        for old in STRAINS:
            model.add_infection_frequency_flow(
                "late_reinfection", contact_rate, "W", "E1", {"strain": old}, {"strain": new}
            )
        for old in STRAINS[:order]:
            rate = contact_rate * Parameter(f"{new}_escape")
            model.add_infection_frequency_flow(
                "early_reinfection", rate, "R", "E1", {"strain": old}, {"strain": new}
            )


def add_ages(model: CompartmentalModel, problem: Problem) -> None:
    # Not AgeStratification, which would add ageing.
    ages = Stratification("age", AGES, COMPARTMENTS)
    days = problem.mobility_t.astype(float)
    ages.set_mixing_matrix(
        Data(problem.home + problem.school)
        + get_linear_interpolation_function(days, problem.mobility_work) * Data(problem.work)
        + get_linear_interpolation_function(days, problem.mobility_other)
        * Data(problem.other_locations)
    )
    model.stratify_with(ages)


def add_patches(model: CompartmentalModel) -> None:
    patches = Stratification("patch", PATCHES, COMPARTMENTS)
    wa_open = Function(jnp.clip, [(Time - WA_REOPENS) / Parameter("wa_reopen_period"), 0.0, 1.0])
    for flow in INFECTIONS:
        patches.set_flow_adjustments(flow, {"wa": wa_open, "other": None})
    model.stratify_with(patches)


def add_immunity(model: CompartmentalModel) -> None:
    immunity = Stratification("immunity", IMMUNITY, COMPARTMENTS)
    susceptibility = 1.0 - Parameter("imm_infect_protect")
    for flow in INFECTIONS:
        immunity.set_flow_adjustments(flow, {"nonimm": None, "imm": susceptibility})
    model.stratify_with(immunity)


def add_seeding(model: CompartmentalModel) -> None:
    for strain in STRAINS:
        rate = Function(seeding_rate, [Time, Parameter(f"{strain}_seed_time")])
        model.add_importation_flow(
            f"{strain}_seeding", rate, "E1", split_imports=True, dest_strata={"strain": strain}
        )


def seeding_rate(t: Array, start: Array) -> Array:
    return jnp.maximum(0.0, 1 - jnp.abs(t - start - 5) / 5)


def set_population(model: CompartmentalModel, problem: Problem) -> None:
    # As one array: splitting each age between the patches instead is far slower to compile.
    people = {immunity: np.zeros(len(model.compartments)) for immunity in IMMUNITY}
    for compartment in model.query_compartments({"name": "S"}):
        strata = compartment.strata
        group = AGES.index(strata["age"]), PATCHES.index(strata["patch"])
        people[strata["immunity"]][compartment.idx] = problem.population[group]
    immune = Parameter("imm_prop")
    model.init_population_with_graphobject(
        (1.0 - immune) * Data(people["nonimm"]) + immune * Data(people["imm"])
    )


def request_outputs(model: CompartmentalModel, problem: Problem) -> None:
    def size(name: str, compartments: list[str], **strata: str) -> DerivedOutput:
        return model.request_output_for_compartments(name, compartments, strata, save_results=False)

    # Onset is the flow out of I1. Asking for the flow itself would make summer2 evaluate
    # every flow again on every day, so it is taken from the size of I1.
    rate = len(INFECTIOUS) / Parameter("infectious_period")
    model.request_function_output("onsets", rate * size("I1", ["I1"]))
    fatal = 0.0
    for age, ifr in zip(AGES, problem.ifr.tolist(), strict=True):
        all_strains = size(f"I1_{age}", ["I1"], age=age)
        ba2 = size(f"I1_{age}_ba2", ["I1"], age=age, strain="ba2")
        fatal += ifr * (all_strains + (Parameter("ba2_rel_ifr") - 1.0) * ba2)
    model.request_function_output("fatal_onsets", rate * fatal)
    never_infected = size("S_75plus", ["S"], age=AGES[-1])
    everyone = size("N_75plus", COMPARTMENTS, age=AGES[-1])
    model.request_function_output("seropos_75plus", 1.0 - never_infected / everyone)


def build_value(problem: Problem) -> Evaluate:
    runner = build_model(problem).get_runner(
        problem.named(problem.parameter_values[0]),
        jit=False,
        include_full_outputs=False,
        solver="odeint",
        solver_args=SOLVER_ARGS,
    )

    def terms_and_outputs(point: Array) -> tuple[Series, Series]:
        p = problem.named(point)
        return observe(problem, p, **runner.function(p)["derived_outputs"])

    return jax.jit(terms_and_outputs)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    problem, result = read_command_line(__doc__)
    measurements = measure_value(partial(build_value, problem), problem.parameter_values)
    write_result(result, measurements, ["summerepi2", "computegraph", "jax", "jaxlib", "numpy"])


if __name__ == "__main__":
    main()
