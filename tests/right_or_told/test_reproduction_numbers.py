"""R0 and Rt come from all of the equations, or calib says what to declare."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plain_answers import NO_OTHER_WARNING, SOLVED, radius
from small_models import model, run

import calib

pytestmark = NO_OTHER_WARNING


def numbers(m):
    """R0, and Rt on the first day. Neither needs a solve, so both are exact to rounding."""
    m.output("r0", m.r0())
    m.output("rt", m.rt())
    result = run(m)
    return pytest.approx((result["r0"].item(), result["rt"][0].item()))


def people(**dimensions):
    """A thousand, of whom 98% are susceptible, and who are infectious for five days."""
    m = model(2, **dimensions)
    S, I = m.compartment("S", initial=980), m.compartment("I", initial=20)
    R = m.compartment("R")
    m.flow(I, R, mean_days=5)
    return m, S, I, R


@pytest.mark.parametrize("first", ["naive", "primed"])
def test_r0_does_not_depend_on_the_order_of_lines(first):
    def written(*susceptible):
        m, sizes, rates = model(2), {"naive": 700, "primed": 290}, {"naive": 0.6, "primed": 0.15}
        I = m.compartment("I", initial=10)
        groups = {}
        for name in sorted(sizes, key=lambda name: name != first):
            groups[name] = m.compartment(name, initial=sizes[name])
            m.infection(groups[name], I, by=I, rate=rates[name])
        m.flow(I, m.compartment("R"), mean_days=5)
        if susceptible:
            m.declare_states(susceptible=[groups[name] for name in susceptible])
        return numbers(m)

    rt = 5 * (0.6 * 0.7 + 0.15 * 0.29)
    with pytest.warns(calib.CalibWarning, match=r"everyone in 'naive'.*declare_states\(suscep"):
        assert written() == (3, rt)
    assert written("naive") == (3, rt)
    assert written("primed") == (0.75, rt)
    assert written("naive", "primed") == (rt / 0.99, rt)


@pytest.mark.parametrize("recovered", ["kept", "dropped"])
def test_r0_does_not_depend_on_where_the_recovered_go(recovered):
    m = model(2)
    S, V, I = (m.compartment(name, initial=100) for name in "SVI")
    m.infection(S, I, by=I, rate=0.6)
    m.infection(V, I, by=I, rate=0.2)
    if recovered == "kept":
        m.flow(I, m.compartment("R"), mean_days=4)
    else:
        m.exit(I, mean_days=4)
    m.output("r0", m.r0())
    with pytest.warns(calib.CalibWarning, match="R0 depends on which of"):
        assert run(m)["r0"].item() == pytest.approx(2.4)
    m.declare_states(susceptible=V)
    assert run(m)["r0"].item() == pytest.approx(0.8)


def test_reinfection_and_vaccination_during_the_run_leave_r0_in_no_doubt():
    m, S, I, R = people()
    V = m.compartment("V")
    m.flow(S, V, rate=0.01)
    for source, rate in ((R, 0.1), (V, 0.2), (S, 0.6)):
        m.infection(source, I, by=I, rate=rate)
    assert numbers(m) == (3, 3 * 0.98)


def test_risk_groups_keep_their_proportions_with_a_warning_until_they_are_declared():
    def written(declare):
        m, groups = model(2), []
        infected = [m.compartment(name, initial=5) for name in ("I_low", "I_high")]
        for name, size, rate, I in zip(
            ("low", "high"), (792, 198), (0.2, 0.7), infected, strict=True
        ):
            groups.append(m.compartment(name, initial=size))
            m.infection(groups[-1], I, by=dict.fromkeys(infected, 1), rate=rate)
        R = m.compartment("R")
        for I in infected:
            m.flow(I, R, mean_days=5)
        m.flow(*groups, rate=0.001)
        if declare:
            m.declare_states(susceptible=groups)
        return numbers(m)

    expected = 5 * (0.8 * 0.2 + 0.2 * 0.7)
    with pytest.warns(calib.CalibWarning, match=r"in proportion, as risk groups.*declare_states"):
        assert written(declare=False) == (expected, 0.99 * expected)
    assert written(declare=True) == (expected, 0.99 * expected)


def test_hosts_and_vectors_give_the_ross_macdonald_number():
    bites, to_host, to_vector, death, maturing = 0.3, 0.5, 0.4, 1 / 12, 1 / 9
    m, S, I, _ = people()
    clean = m.compartment("clean", initial=6000)
    carrying, biting = m.compartment("carrying"), m.compartment("biting")
    m.infection(clean, carrying, by=I, rate=bites * to_vector, population=1000)
    m.flow(carrying, biting, rate=maturing)
    m.infection(S, I, by=biting, rate=bites * to_host, population=1000)
    m.exit([clean, carrying, biting], rate=death)
    m.imports(clean, 6000 * death)
    cycle = 6 * bites**2 * to_host * to_vector * 5 / death * maturing / (maturing + death)
    assert numbers(m) == (np.sqrt(cycle), np.sqrt(0.98 * cycle))


def test_infection_through_a_reservoir_adds_to_the_direct_route():
    m, S, I, _ = people()
    surfaces = m.compartment("surfaces", counted=False)
    m.imports(surfaces, 3 * I)
    m.exit(surfaces, mean_days=2)
    m.infection(S, I, by={I: 0.12, surfaces: 0.05}, rate=1)
    expected = 5 * (0.12 + 3 * 2 * 0.05)
    assert numbers(m) == (expected, 0.98 * expected)


@pytest.mark.parametrize("declared", [0, 0.12])
def test_infection_written_as_a_plain_flow_counts(declared):
    m, S, I, _ = people()
    if declared:
        m.infection(S, I, by=I, rate=declared)
    m.flow(S, I, rate=0.3 * I / m.population())
    assert numbers(m) == (5 * (0.3 + declared), 0.98 * 5 * (0.3 + declared))


def test_a_plain_flow_with_a_contact_matrix_gives_its_spectral_radius():
    contacts, sizes = np.array([[6, 2], [0.5, 3]]), np.array([200, 800])
    m = model(2, age=["young", "old"])
    S, I = m.compartment("S", "age", initial=sizes / 2), m.compartment("I", "age", initial=[1, 4])
    R = m.compartment("R", "age", initial=sizes / 2 - [1, 4])
    m.flow(S, I, rate=0.1 * (m.matrix(contacts, "age") @ (I / m.population("age"))))
    m.flow(I, R, mean_days=4)
    assert numbers(m) == (0.4 * radius(contacts), 0.2 * radius(contacts))


def test_relapse_lengthens_the_infectious_period():
    m, S, I, R = people()
    m.infection(S, I, by=I, rate=0.3)
    m.flow(R, I, rate=0.01)
    m.exit(R, rate=0.03)
    expected = 0.3 * 5 / (1 - 0.25)  # A quarter of those who recover relapse, each time.
    assert numbers(m) == (expected, 0.98 * expected)


def test_a_flow_that_may_be_relapse_or_outside_infection_needs_a_declaration():
    def written(declare):
        m, S, I, R = people()
        m.infection(S, I, by=I, rate=0.3)
        m.infection(R, I, by=I, rate=0.1)
        m.flow(R, I, rate=0.01)
        m.exit(R, rate=0.03)
        if declare:
            m.declare_states(infected=[I, R] if declare == "relapse" else I)
        return numbers(m)

    with pytest.raises(calib.ModelError, match=r"may be a relapse.*declare_states\(infected="):
        written(None)
    assert written("outside") == (1.5, 1.5 * 0.98)
    # Today's force of reinfection, 0.1 * 2%, competes with relapse, and begins a new infection.
    assert written("relapse") == (1.5 / (1 - 0.01 / 0.04), 1.5 * 0.98 / (1 - 0.01 / 0.042))


def test_rt_is_among_the_strains_that_are_present():
    m = model(12, strain=["resident", "invader"])
    S, I = m.compartment("S", initial=9500), m.compartment("I", "strain", initial=[500, 0])
    m.infection(S, I, by=I, rate=m.array([0.15, 0.7], "strain"), carries="strain")
    m.flow(I, m.compartment("R"), mean_days=5)
    m.imports(I.sel(strain="invader"), m.pulse(7.5, 2))
    m.output("rt", m.rt())
    m.output("invader", m.rt(strain="invader"))
    m.output("share", S / m.population())
    result = run(m)
    rates = np.where(np.arange(12) < 8, 0.15, 0.7)
    assert_allclose(result["rt"], 5 * rates * result["share"], SOLVED)
    assert_allclose(result["invader"], 5 * 0.7 * result["share"], SOLVED)


def test_a_reproduction_number_that_is_not_a_number_warns():
    m = model(2)
    S, I = m.compartment("S", initial=990), m.compartment("I", initial=10)
    m.infection(S, I, by=I, rate=0.3)
    m.flow(I, m.compartment("R"), rate=m.parameter("recovery"))
    m.output("r0", m.r0())
    study = calib.Study(m)
    with pytest.warns(calib.CalibWarning, match=r"'r0' is not always defined.*cannot leave"):
        study.simulate({"recovery": 0})
    assert study.simulate({"recovery": 0.2})["r0"] == pytest.approx(1.5)


def test_a_model_without_infection_has_no_reproduction_number():
    m, S, I, _ = people()
    m.flow(S, I, rate=0.01)
    with pytest.raises(calib.ModelError, match=r"no flow can be .* an infection.*declare_states"):
        numbers(m)


def test_declared_states_must_be_whole_compartments_with_one_role():
    m, S, I, _ = people(age=["young", "old"])
    with pytest.raises(calib.ModelError, match="whole compartments, not selections"):
        m.declare_states(infected=m.compartment("E", "age").sel(age="old"))
    with pytest.raises(calib.ModelError, match="'I' is both infected and susceptible"):
        m.declare_states(infected=I, susceptible=[S, I])
