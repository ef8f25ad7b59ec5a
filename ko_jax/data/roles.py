"""Which column plays which role, from the arguments and the header alone."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from ko_jax.data.codes import as_list
from ko_jax.data.ledger import Ledger
from ko_jax.data.names import listing, match, nearest
from ko_jax.data.spec import DataSpec, Names
from ko_jax.errors import InputError


@dataclass(frozen=True)
class Roles:
    items: list[str]
    traits: dict[str, list[str]]  # The items by trait, if there are several.
    outcome: list[str]
    scales: dict[str, list[str]]
    predictors: list[str]  # The candidates, scales and controls included.
    school_predictors: list[str]  # Likewise, between schools. They are not among `predictors`.
    contextual: list[str]  # Among `predictors`.
    named: set[str]  # Predictors given by their exact name, which are kept whatever they look like.
    controls: set[str]
    group_of: dict[str, str]
    types: dict[str, str]
    labels: dict[str, str]
    reversed: set[str]
    cluster: list[str]  # Outermost first.
    weights: str | None
    replicates: list[str]
    jackknife: list[str]
    id: list[str]
    role_of: dict[str, str]  # Every column that has a role.
    position: dict[str, int]  # Of each column, and after them each scale.

    @property
    def indicators(self) -> list[str]:
        return [name for names in self.scales.values() for name in names]

    def with_school_predictors(self, names: Collection[str]) -> "Roles":
        """Return the roles with these of the predictors moved to the schools' table."""
        return replace(
            self,
            predictors=[name for name in self.predictors if name not in names],
            school_predictors=[*self.school_predictors, *(name for name in self.predictors if name in names)],
            role_of=self.role_of | {name: f"school {self.role_of[name]}" for name in names if name not in self.scales},
        )

    def among(self, predictors: list[str]) -> "Roles":
        """Return the roles in a table that holds only these predictors."""
        return replace(self, predictors=predictors, scales={k: v for k, v in self.scales.items() if k in predictors})


class _Claims:
    """Hands out columns, one role each. A pattern passes over those that are taken; an exact name may not."""

    def __init__(self, header: Sequence[str]) -> None:
        self.header = list(header)
        self.role_of: dict[str, str] = {}
        self.owner: dict[str, str] = {}

    def claim(self, patterns: Names | None, argument: str, role: str, skip: Sequence[str] = ()) -> list[str]:
        if patterns is None:
            return []
        skipped = set(skip)
        matched = [name for name in match(patterns, self.header, argument) if name not in skipped]
        self.refuse_taken([name for name in _exact(patterns) if name not in skipped], argument)
        names = [name for name in matched if name not in self.owner]
        if not names:
            self.refuse_taken(matched, argument)
            raise InputError(f"`{argument}` is left with no column. Name at least one that is not in `exclude`.")
        self.role_of |= dict.fromkeys(names, role)
        self.owner |= dict.fromkeys(names, argument)
        return names

    def claim_one(self, name: str, argument: str, role: str) -> str:
        names = self.claim(name, argument, role)
        if len(names) > 1:
            raise InputError(f"`{argument}` needs one column for {name!r}, which matches {listing(names)}.")
        return names[0]

    def claim_whole(self, patterns: Names, argument: str, role: str, skip: Sequence[str]) -> list[str]:
        """Claim what measures one trait. Two that share a question would each be a different trait without it."""
        matched = match(patterns, self.header, argument)
        self.refuse_taken([name for name in matched if self.role_of.get(name) == role], argument)
        return self.claim(patterns, argument, role, skip)

    def refuse_taken(self, names: Sequence[str], argument: str) -> None:
        if taken := [name for name in names if name in self.owner]:
            owner = self.owner[taken[0]]
            shared = listing(name for name in taken if self.owner[name] == owner)
            raise InputError(
                f"`{argument}` and `{owner}` both hold {shared}. A column has one role: narrow one of them."
            )


def assign_roles(header: Sequence[str], spec: DataSpec, default: Sequence[str] | None, ledger: Ledger) -> Roles:
    """Without `predictors`, they come from the `default` columns, or else from all."""
    claims = _Claims(header)
    everything = list(dict.fromkeys([*header, *(spec.scales or {})]))
    excluded = match(spec.exclude, everything, "exclude")
    weights = claims.claim_one(spec.weights, "weights", "weight") if spec.weights else None
    jackknife = [claims.claim_one(name, "jackknife", "design") for name in spec.jackknife or ()]
    # The jackknife's zones may well be the clusters too.
    cluster = [
        name if name in jackknife else claims.claim_one(name, "cluster", "cluster") for name in _exact(spec.cluster)
    ]
    # A student's id may be unique only together with the school's.
    ids = [name if name in cluster else claims.claim_one(name, "id", "id") for name in dict.fromkeys(_exact(spec.id))]
    replicates = claims.claim(spec.replicate_weights or None, "replicate_weights", "replicate weight", excluded)
    outcome = claims.claim(spec.outcome, "outcome", "outcome", excluded)
    if isinstance(spec.items, Mapping):
        traits = {t: claims.claim_whole(names, f"items[{t!r}]", "item", excluded) for t, names in spec.items.items()}
        items = [name for names in traits.values() for name in names]
    else:
        traits, items = {}, claims.claim(spec.items, "items", "item", excluded)
    scales = _scales(spec.scales or {}, claims, excluded, ledger)

    free = set(everything) - set(claims.owner) - set(excluded)
    indicators = {name for name, role in claims.role_of.items() if role == "indicator"}
    for name in _exact(spec.predictors):
        if name in indicators:
            ledger.note("Used in a scale, and so not as a predictor of its own", name)
    claims.refuse_taken(sorted(set(_exact(spec.predictors)) - indicators - set(excluded)), "predictors")
    default = everything if default is None else default
    chosen = default if spec.predictors is None else match(spec.predictors, everything, "predictors")

    def members(patterns: Names | None, argument: str) -> list[str]:
        claims.refuse_taken(_exact(patterns), argument)
        return [name for name in match(patterns, everything, argument) if name in free]

    if clash := sorted(set(_exact(spec.adjust)) & set(excluded)):
        raise InputError(f"`adjust` and `exclude` both hold {listing(clash)}. Take it out of one of them.")
    controls = members(spec.adjust, "adjust")
    groups = {group: members(names, f"groups[{group!r}]") for group, names in (spec.groups or {}).items()}
    group_of = _group_of(groups, controls)
    of_schools = members(spec.school_predictors, "school_predictors")
    # A group is tested at one level, so one member takes the others with it.
    of_schools += [name for names in groups.values() if set(names) & set(of_schools) for name in names]
    for argument in ("predictors", "contextual"):
        if clash := [name for name in _exact(getattr(spec, argument)) if name in of_schools]:
            raise InputError(
                f"`{argument}` holds {listing(clash)}, and so does `school_predictors` or the group of one of them. "
                "A column describes either the students or the school: take it out of one of the two."
            )
    averaged = [name for name in members(spec.contextual, "contextual") if name not in of_schools]
    added = [*scales, *group_of, *controls, *(name for name in averaged if name in _exact(spec.contextual))]
    predictors = [name for name in dict.fromkeys([*of_schools, *chosen, *added]) if name in free]
    contextual = [name for name in averaged if name in predictors]
    for argument, found in (("school_predictors", of_schools), ("contextual", contextual)):
        if getattr(spec, argument) and not found:
            raise InputError(f"`{argument}` is left with no predictor. Name one that has no other role.")
    if clash := [group for group in groups if group in predictors and group_of.get(group) != group]:
        raise InputError(f"The group name {listing(clash)} is also a predictor outside that group. Rename the group.")

    given = [spec.predictors, spec.school_predictors, spec.contextual, spec.adjust, *(spec.groups or {}).values()]
    role_of = dict.fromkeys(excluded, "excluded") | claims.role_of
    role_of |= {name: "control" if name in controls else "predictor" for name in predictors if name not in scales}
    return Roles(
        items=items,
        traits=traits,
        outcome=outcome,
        scales=scales,
        predictors=predictors,
        school_predictors=[],
        contextual=contextual,
        named={name for patterns in given for name in _exact(patterns)},
        controls=set(controls),
        group_of=group_of,
        types=_declared_types(spec.types or {}, header),
        labels=_labels(spec.labels or {}, everything),
        reversed=set(match(spec.reverse, everything, "reverse")),
        cluster=cluster,
        weights=weights,
        replicates=replicates,
        jackknife=jackknife,
        id=ids,
        role_of=role_of,
        position={name: place for place, name in enumerate(everything)},
    ).with_school_predictors(of_schools)


def _scales(given: Mapping[str, Names], claims: _Claims, excluded: list[str], ledger: Ledger) -> dict[str, list[str]]:
    scales = {}
    for scale, patterns in given.items():
        argument = f"scales[{scale!r}]"
        if scale in excluded:  # Its questions go with it, and do not come back as predictors.
            claims.claim(patterns, argument, "excluded")
        else:
            scales[scale] = claims.claim_whole(patterns, argument, "indicator", excluded)
    for scale in scales:
        if scale in claims.owner:
            raise InputError(f"The scale name {scale!r} is also a column in `{claims.owner[scale]}`. Rename the scale.")
        if scale in claims.header:
            ledger.note("Columns that give way to the scale of the same name", scale)
    return scales


def _group_of(groups: Mapping[str, list[str]], controls: list[str]) -> dict[str, str]:
    group_of: dict[str, str] = {}
    for group, names in groups.items():
        if not names:
            raise InputError(f"`groups[{group!r}]` holds no predictor. Name its members, or remove the group.")
        for name in names:
            if name in controls:
                raise InputError(f"{name!r} is in `adjust` and in the group {group!r}. A control is never tested.")
            if group_of.setdefault(name, group) != group:
                raise InputError(f"{name!r} is in the groups {group_of[name]!r} and {group!r}. Keep it in one.")
    return group_of


def _labels(labels: Mapping[str, str], names: list[str]) -> dict[str, str]:
    if unknown := [name for name in labels if name not in names]:
        raise InputError(f"`labels` names {listing(unknown)}, which the data lack.{nearest(unknown[0], names)}")
    return dict(labels)


def _declared_types(types: Mapping[str, str], header: Sequence[str]) -> dict[str, str]:
    """An exact name outranks a pattern, and a later pattern an earlier one."""
    columns = set(header)
    weakest_first = sorted(types, key=lambda pattern: pattern in columns)
    return {name: types[pattern] for pattern in weakest_first for name in match(pattern, header, "types")}


def _exact(patterns: Names | None) -> list[str]:
    return as_list(patterns or ())
