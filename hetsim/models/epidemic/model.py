"""SIS, SIR and SEIR epidemics among people who differ."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from hetsim.core.compiled.tracing import plain, scaled_matrix
from hetsim.core.results.meanings import STATE_SHARES, Meaning
from hetsim.core.spec import schedule
from hetsim.core.spec.edges import as_matrix, without_diagonal
from hetsim.core.spec.joining import joined
from hetsim.core.spec.model import BuiltIn
from hetsim.core.spec.names import Named, as_named, canonical, listed
from hetsim.core.spec.observables import Observable
from hetsim.core.spec.phase_type import PhaseType, as_law
from hetsim.core.spec.rules import Move, Rule, Watch
from hetsim.core.spec.schedule import Schedule
from hetsim.inputs.networks.network import as_network
from hetsim.support import checks
from hetsim.support.arrays import Array, apportion
from hetsim.support.errors import InputError, unknown
from hetsim.support.limits import MAX_OBJECTS, require_at_most

STATES = {"SIS": ("S", "I"), "SIR": ("S", "I", "R"), "SEIR": ("S", "E", "I", "R")}

PER_PERSON = ("recovery_rate", "incubation_rate", "susceptibility", "infectivity", "outside_rate")


@dataclass(eq=False, init=False, repr=False)
class Epidemic(BuiltIn):
    """A susceptible person k is infected at rate susceptibility[k] * (outside_rate + transmission_rate * F).

    F sums the infectivity of the infectious: divided by n under uniform mixing; times
    contacts[g, h] / (size of h) for k in group g and them in group h; or times the edge's weight on a network.
    Observables: `prevalence`, the share in state I, and `state_shares`. Rules: "infection", which counts
    that from outside too, "incubation" and "recovery".

    Args:
        dynamics: "SIS", "SIR" or "SEIR".
        transmission_rate: See above. It may be a `Schedule`.
        recovery_rate: One number, or one for each person, as are the next four.
        incubation_rate: The rate from E to I, for SEIR only.
        susceptibility: See above.
        infectivity: See above.
        outside_rate: The rate of infection from outside the population.
        latent_period: The law of the time in state E, for SEIR only. A person's time is a draw from it, divided by
            their `incubation_rate`, which is then 1 by default.
        infectious_period: The same for state I, with `recovery_rate`.
        contacts: Contacts per person of group g (row) with group h (column).
        groups: Each person's group, by its name in `contacts` or from 0. By default person or class k is group k.
        network: Undirected edges (u, v) or (u, v, weight), a networkx graph, or a SciPy sparse matrix
            whose entry (k, j) lets j infect k.
        infected: How many start infectious, spread evenly over the people. The default is 1.
        initial: In place of `infected`, each person's state.
        n: As for `Model`, as are the rest.
        counts: The size of each class.
        labels: A name for each person.
        observables: Further observables.

    Raises:
        InputError: An argument is wrong, two do not go together, or nothing tells the number of people.
    """

    dynamics: str

    kind: ClassVar[str] = "epidemic"
    alternatives: ClassVar[tuple[tuple[str, str], ...]] = (("infected", "initial"), ("contacts", "network"))

    @property
    def meanings(self) -> Mapping[str, Meaning]:
        return {"prevalence": Meaning("prevalence", (0, 1), "lower"), **STATE_SHARES}

    def __init__(
        self,
        dynamics: str,
        *,
        transmission_rate: float | Schedule,
        recovery_rate: ArrayLike | None = None,
        incubation_rate: ArrayLike | None = None,
        latent_period: PhaseType | None = None,
        infectious_period: PhaseType | None = None,
        susceptibility: ArrayLike = 1.0,
        infectivity: ArrayLike = 1.0,
        outside_rate: ArrayLike = 0.0,
        contacts: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        network: Any = None,
        infected: int | None = None,
        initial: Any = None,
        n: int | None = None,
        counts: ArrayLike | None = None,
        labels: Sequence[Any] | None = None,
        observables: Mapping[str, Any] | None = None,
    ) -> None:
        if str(dynamics).upper() not in STATES:
            raise unknown("dynamics", dynamics, STATES)
        dynamics = dynamics.upper()
        if latent_period is not None and incubation_rate is None:
            incubation_rate = 1.0
        if recovery_rate is None and infectious_period is None:
            raise InputError("Nothing says how people recover: give recovery_rate, or an infectious_period.")
        recovery_rate = 1.0 if recovery_rate is None else recovery_rate
        _check_combination(dynamics, incubation_rate, contacts, groups, network, counts, infected, initial)
        if groups is not None:
            groups, contacts = _by_group_name(groups, contacts)
        per_person = {
            "counts": counts,
            "groups": groups,
            "susceptibility": susceptibility,
            "infectivity": infectivity,
            "recovery_rate": recovery_rate,
            "incubation_rate": incubation_rate,
            "outside_rate": outside_rate,
            "initial": initial,
        }
        between = {"network": None if network is None else as_network(network)}
        if groups is None:  # each row is then a group
            between["contacts"] = contacts
        given = joined(labels, **per_person, **between, observables=observables, n=n)
        lengths = [len(given[key]) for key in (*per_person, "labels") if _is_list(given[key])]
        size = next(iter(lengths), None) if given["n"] is None else checks.whole("n", given["n"], least=1)
        if network is not None:
            network = without_diagonal(as_matrix("network", given["network"], size))
            size = network.shape[0]
        if size is None:
            raise InputError("Nothing tells the number of people: set n, counts, or a value for each person.")
        require_at_most("people", size, MAX_OBJECTS)
        heads = checks.wholes("counts", 1 if counts is None else given["counts"], size, least=1)

        contacts, groups = _checked_groups(given.get("contacts", contacts), given["groups"], size)
        parameters = {
            "dynamics": dynamics,
            "transmission_rate": schedule.rate("transmission_rate", transmission_rate),
            **{key: _number_or_vector(key, given[key], size) for key in PER_PERSON},
            "latent_period": None if latent_period is None else as_law("latent_period", latent_period),
            "infectious_period": None if infectious_period is None else as_law("infectious_period", infectious_period),
            "contacts": contacts,
            "groups": groups,
            "network": network,
            "infected": infected,
            "initial": copy(given["initial"]),
            "n": None if n is None else size,
            "counts": None if counts is None else heads,
        }
        self.dynamics = dynamics
        if initial is None:
            given["initial"] = _seeded(1 if infected is None else infected, heads, STATES[dynamics])
        self._define(STATES[dynamics], _rules(parameters, heads), parameters, size, given)

    def describe(self) -> str:
        mixing = "uniformly"
        if self.parameters["network"] is not None:
            mixing = "over a network"
        elif self.parameters["contacts"] is not None:
            mixing = "by a contact matrix"
        return f"{self.dynamics} epidemic among {self._population('people')}, who mix {mixing}."

    def has_one_attractor(self) -> bool:
        """Infection is cooperative and concave, so an endemic state attracts every outbreak."""
        return True

    def _build(self, **arguments: Any) -> "Epidemic":
        """A change may take away the only argument that told the number of people."""
        tells_size = any(_is_list(arguments[key]) for key in (*PER_PERSON, "groups", "network", "initial", "counts"))
        if not tells_size and arguments["n"] is None:
            arguments["n"] = self.rows
        return Epidemic(**arguments)

    def _values(self, parameters: Mapping[str, Any]) -> Mapping[str, Any]:
        """The weights that the rules name."""
        values = {key: _for_each(parameters[key], self.rows) for key in PER_PERSON if parameters[key] is not None}
        susceptibility, infectivity = values["susceptibility"], values["infectivity"]
        values["exposure from outside"] = values["outside_rate"] * susceptibility
        if parameters["network"] is not None:
            values["infectivity along edges"] = scaled_matrix(parameters["network"], np.ones(self.rows), infectivity)
        elif parameters["contacts"] is not None:
            member = _membership(parameters, self.rows)
            sizes = np.bincount(member, self.counts)[member]
            for group in np.unique(member):
                values[f"susceptibility in group {group}"] = susceptibility * (member == group)
                values[f"infectivity for group {group}"] = infectivity * parameters["contacts"][group, member] / sizes
        return values

    def _observables(self, states: int) -> dict[str, Any]:
        return {"prevalence": Observable("I", 1 / self.n), "state_shares": Observable(np.eye(states), 1 / self.n)}


def _rules(parameters: Mapping[str, Any], counts: Array) -> list[Rule]:
    """The rules, whose weights are the names that `Epidemic._values` gives."""
    dynamics, beta = parameters["dynamics"], parameters["transmission_rate"]
    if parameters["network"] is not None:
        routes = [("susceptibility", "infectivity along edges")]
    elif parameters["contacts"] is not None:
        groups = np.unique(_membership(parameters, len(counts)))
        routes = [(f"susceptibility in group {group}", f"infectivity for group {group}") for group in groups]
    else:
        routes = [("susceptibility", "infectivity")]
        beta = beta.scaled(1 / counts.sum()) if isinstance(beta, Schedule) else beta / counts.sum()
    infected = "E" if dynamics == "SEIR" else "I"
    recovered = "S" if dynamics == "SIS" else "R"
    rules = [Rule(Move("S", infected, who), Watch("I", by), rate=beta, name="infection") for who, by in routes]
    if np.ndim(parameters["outside_rate"]) or parameters["outside_rate"]:
        rules.append(Rule(Move("S", infected, "exposure from outside"), name="infection"))
    if dynamics == "SEIR":
        rules.append(Rule(Move("E", "I", "incubation_rate"), duration=parameters["latent_period"], name="incubation"))
    return [
        *rules,
        Rule(Move("I", recovered, "recovery_rate"), duration=parameters["infectious_period"], name="recovery"),
    ]


def _number_or_vector(key: str, given: Any, size: int) -> Any:
    if given is None and key == "incubation_rate":
        return None
    return checks.vector(key, given, size) if _is_list(given) else checks.numbers(key, given).item()


def _for_each(value: Any, size: int) -> Any:
    return value if np.ndim(plain(value)) else np.full(size, value)


def _membership(parameters: Mapping[str, Any], rows: int) -> Array:
    return np.arange(rows) if parameters["groups"] is None else parameters["groups"]


def _is_list(values: Any) -> bool:
    return hasattr(values, "__len__") and not isinstance(values, str) and getattr(values, "ndim", 1) > 0


def _check_combination(
    dynamics: str, incubation: Any, contacts: Any, groups: Any, network: Any, counts: Any, infected: Any, initial: Any
) -> None:
    if (dynamics == "SEIR") != (incubation is not None):
        raise InputError(
            f"dynamics = {dynamics!r}: give incubation_rate or latent_period with SEIR, and only with SEIR."
        )
    if network is not None and (contacts is not None or counts is not None):
        raise InputError("network joins single people: give it without contacts and counts.")
    if groups is not None and contacts is None:
        raise InputError("groups needs contacts, the matrix between the groups: give both or neither.")
    if infected is not None and initial is not None:
        raise InputError("infected and initial both set the start: give one of them.")


def _by_group_name(groups: Any, contacts: Any) -> tuple[Any, Any]:
    """Each person's group by its number, and the plain matrix between the groups."""
    groups, contacts = as_named("groups", groups, False), as_named("contacts", contacts, True)
    if not isinstance(contacts, Named):
        return groups, contacts
    members = np.ravel(groups.values if isinstance(groups, Named) else groups).tolist()
    places = {canonical(name): at for at, name in enumerate(contacts.names or ())}
    if strangers := [name for name in dict.fromkeys(members) if canonical(name) not in places]:
        if not all(canonical(name).isdecimal() for name in members):
            raise InputError(
                f"groups and contacts are matched by name, but contacts lacks {listed(strangers)}. Add them."
            )
        return groups, contacts.values
    numbers = [places[canonical(name)] for name in members]
    return replace(groups, values=numbers) if isinstance(groups, Named) else numbers, contacts.values


def _checked_groups(contacts: Any, groups: Any, size: int) -> tuple[Array | None, Array | None]:
    """The contact matrix as a dense array, and each person's group by its number. Either may be None."""
    if contacts is None:
        return None, None
    between = as_matrix("contacts", contacts).toarray()
    between.flags.writeable = False
    if groups is None:
        if len(between) != size:
            raise InputError(
                f"contacts has {len(between)} groups for {size} people: give groups, each person's group, "
                "or counts, each group's size."
            )
        return between, None
    member = checks.wholes("groups", groups, size)
    if member.max() >= len(between):
        raise InputError(f"groups holds {member.max()}: number the groups from 0 to {len(between) - 1}.")
    return between, member


def _seeded(infected: int, counts: Array, states: tuple[str, ...]) -> Array:
    """Head counts (row, state) with `infected` people in state I."""
    total = checks.whole("infected", infected)
    if total > counts.sum():
        raise InputError(f"infected = {total} is more than the {counts.sum()} people: lower it.")
    heads = np.zeros((len(counts), len(states)), np.int64)
    if counts.max() == 1:
        heads[np.arange(total) * len(counts) // max(total, 1), states.index("I")] = 1
    else:
        heads[:, states.index("I")] = apportion(counts, total)
    heads[:, 0] = counts - heads.sum(axis=1)
    return heads
