"""Which compartments hold the infected, and which flows are new infections."""

from collections.abc import Iterable
from typing import NoReturn

from pytensor.graph.traversal import graph_inputs

from calib.errors import ModelError, listing
from calib.model.language.compartment import Store, store_of
from calib.model.language.flows import Flows
from calib.model.language.quantity import tensor_of
from calib.model.language.transfers import Transfer
from calib.model.reproduction.linearisation import Drivers

Links = set[tuple[Store, Store]]
_DECLARE = "Name the compartments that hold infection with model.declare_states(infected=[...])."


def reached(starts: Iterable[Store], links: Links, *, backwards: bool = False) -> set[Store]:
    found, pairs = set(starts), [link[::-1] if backwards else link for link in links]
    while new := {b for a, b in pairs if a in found} - found:
        found |= new
    return found


def origin(transfer: Transfer) -> Store:
    assert transfer.source
    return transfer.source.store


def target(transfer: Transfer) -> Store:
    assert transfer.destination
    return transfer.destination.store


def _refuse(reason: str, remedy: str = _DECLARE) -> NoReturn:
    raise ModelError(f"calib cannot tell the reproduction number, because {reason}. {remedy}")


class Infected:
    """The infected subsystem (van den Driessche and Watmough 2002).

    ``declared`` are the transfers of `Model.infection`, and ``driven`` all other new infections.
    ``shed`` are imports that only pass infection on, as into a reservoir.
    """

    def __init__(self, flows: Flows) -> None:
        self.flows = flows
        self.declared = [t for t in flows.transfers if t.transmission]
        self._plain = [t for t in flows.transfers if t.destination and not t.transmission]
        self._moving = [t for t in self._plain if t.source and origin(t) is not target(t)]
        transmissions = [t.transmission for t in flows.transfers if t.transmission]
        self._infectious = {store_of(g) for own in transmissions for g, _ in own.infectious}
        self._anything = Drivers(flows.stores.values())
        holders = self._infectious | set(map(target, self.declared))
        holders |= flows.infected if flows.infected is not None else self._inferred(holders)
        self.stores = [store for store in flows.stores.values() if store in holders]
        self.drivers = Drivers(self.stores)
        self.driven, self.shed = self._classified(holders)
        self.infections = [*self.declared, *self.driven]
        self.susceptible = {origin(t) for t in self.infections if t.source} - holders
        self._require_defined(holders)
        if flows.infected is None:
            self._require_no_doubt(holders)

    def _reads(self, transfer: Transfer) -> set[Store]:
        own = {transfer.source.store} if transfer.source else set()
        return set(self._anything.form(tensor_of(transfer.rate)).drivers) - own

    def _is_per_head(self, transfer: Transfer) -> bool:
        """Whether it is in proportion to everyone, and so comes from outside."""
        counted = {store for store in self.flows.stores.values() if store.counted}
        return len(counted) > 2 and counted <= self._reads(transfer)

    def _mentions(self, transfer: Transfer, store: Store) -> bool:
        found = set(graph_inputs([tensor_of(transfer.rate)]))
        return any(tensor_of(stage) in found for stage in store.stages)

    def _inferred(self, holders: set[Store]) -> set[Store]:
        """The compartments on a path from being infected to driving infection."""
        at_risk = set(map(origin, self.declared)) - holders
        candidates = [t for t in self._moving if self._reads(t)]
        links = {(origin(t), target(t)) for t in self._moving if t not in candidates}
        imports = [t for t in self._plain if not t.source and not self._is_per_head(t)]
        links |= {(store, target(t)) for t in imports for store in self._reads(t)}
        links = {(a, b) for a, b in links if a not in at_risk}
        infections = candidates
        for _ in range(len(candidates) + 1):
            drivers = self._infectious.union(*map(self._reads, infections)) - at_risk
            after = reached(map(target, [*self.declared, *infections]), links)
            before = reached(drivers, links, backwards=True)
            infections = [
                t
                for t in candidates
                if target(t) in before
                and origin(t) not in (after & before)
                and self._reads(t) & after
            ]
        at_risk |= set(map(origin, infections))
        links |= {(origin(t), target(t)) for t in candidates}
        links = {(a, b) for a, b in links if a not in at_risk}
        drivers = self._infectious.union(*map(self._reads, infections)) - at_risk
        entered = set(map(target, [*self.declared, *infections]))
        return (reached(entered, links) & reached(drivers, links, backwards=True)) - at_risk

    def _classified(self, holders: set[Store]) -> tuple[list[Transfer], list[Transfer]]:
        driven: list[Transfer] = []
        imports: list[Transfer] = []
        for transfer in self._plain:
            if target(transfer) not in holders or (transfer.source and origin(transfer) in holders):
                continue
            form = self.drivers.form(tensor_of(transfer.rate))
            # One less the share who are well depends on the infected without naming them.
            is_hidden = not form.drivers and self._anything.form(tensor_of(transfer.rate)).opaque
            if (form.opaque or is_hidden) and transfer.source:
                _refuse(
                    f"the flow from {origin(transfer).name} to {target(transfer).name} depends on "
                    "the infected, but not as a multiple of them",
                    "Write it with model.infection(..., by=), with the rest in its rate.",
                )
            if form.drivers and (transfer.source or not self._is_per_head(transfer)):
                # Those who are left may also be written as a total less the infected.
                is_limited = self._mentions(transfer, target(transfer))
                takes_people = transfer.source or self._reads(transfer) - holders or is_limited
                (driven if takes_people else imports).append(transfer)
        links = {(origin(t), target(t)) for t in self._moving if origin(t) in holders}
        links |= {(store, target(t)) for t in imports for store in self._reads(t)}
        multiplying = [t for t in imports if self._reads(t) & reached([target(t)], links)]
        return driven + multiplying, [t for t in imports if t not in multiplying]

    def infectors_of(self, store: Store) -> set[Store]:
        found: set[Store] = set()
        for transfer in self.infections:
            if transfer.source and origin(transfer) is store:
                groups = transfer.transmission.infectious if transfer.transmission else []
                found |= {store_of(group) for group, _ in groups} or self._reads(transfer)
        return found

    def _require_defined(self, holders: set[Store]) -> None:
        if not self.infections:
            _refuse(
                "no flow can be recognised as an infection",
                f"Write the infection with model.infection(...). Otherwise: {_DECLARE}",
            )
        again = [t for t in self.declared if origin(t) in holders]
        if again and (not self.susceptible or any(origin(t) is target(t) for t in again)):
            raise ModelError(
                "No reproduction number is defined, because "
                f"{listing(sorted({origin(t).name for t in again}))} can both be infected and "
                "hold the infected. Give those people a compartment of their own."
            )
        left = {
            origin(t)
            for t in self.flows.transfers
            if t.source and not (t.destination and target(t) is origin(t))
        }
        for store in self.stores:
            if store not in left:
                raise ModelError(
                    f"No reproduction number is defined, because nobody leaves {store.name!r}. "
                    f"Add a flow out of it; or, if it holds no infection: {_DECLARE}"
                )

    def _require_no_doubt(self, holders: set[Store]) -> None:
        """Relapse and infection from outside are written alike, as are tracing and reinfection."""
        links = {(origin(t), target(t)) for t in self._moving}
        into = [t for t in self._moving if target(t) in holders and t not in self.driven]
        spilling = set(map(origin, into))
        entered = set(map(target, self.infections))
        for transfer in into:
            store = origin(transfer)
            has_recovered = any((holder, store) in links for holder in holders)
            is_seeding = not store.starts_empty and self.flows.scope.varies(
                tensor_of(transfer.rate)
            )
            may_relapse = has_recovered and not is_seeding
            if store in self.susceptible and may_relapse and self.susceptible - spilling:
                _refuse(
                    f"the flow from {store.name} to {target(transfer).name} may be a relapse, or "
                    "an infection from outside"
                )
            is_driven = store in holders and self.drivers.form(tensor_of(transfer.rate)).drivers
            returns = is_driven and store in reached([target(transfer)], links)
            if returns and self._reads(transfer) and store not in entered | self._infectious:
                _refuse(f"{store.name!r} may hold the infected, or those who can be infected")
