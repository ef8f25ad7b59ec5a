"""`ko.select` with several traits: one fit and one set of copies, and a selection for each trait."""

from typing import Any

from ko_jax.analysis.filtering import Analysis, refuse_untestable, run_filter
from ko_jax.analysis.groups.traits import encode_traits
from ko_jax.analysis.progress import progress_bar
from ko_jax.analysis.selecting import parse, selection_of, warn_of_level
from ko_jax.data.prepare import prepare
from ko_jax.host import one_blas_thread
from ko_jax.results.traits import TraitStudy


@one_blas_thread
def select_traits(data: Any, arguments: dict[str, Any]) -> TraitStudy:
    spec, method, *_ = parse(arguments)
    with progress_bar(arguments.get("progress")) as report:
        dataset = prepare(data, spec)
        refuse_untestable(dataset, method)
        warn_of_level(dataset, arguments)
        traits = encode_traits(dataset, method.marginals)
        filtered = run_filter(method, traits.together, verify=callable(method.statistic), progress=report)
        joint = traits.estimate(filtered.fit, method.seed, report)
    results = {
        trait: selection_of(
            Analysis(method, estimation, filtered.of_trait(k)), data, arguments | {"items": arguments["items"][trait]}
        )
        for k, (trait, estimation) in enumerate(joint.each.items())
    }
    return TraitStudy("trait", results, {}, correlations=joint.correlations, live=joint)
