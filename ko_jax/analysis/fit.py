"""`ko.fit`: the latent regression alone."""

from collections.abc import Sequence
from typing import Any

from ko_jax.analysis.arguments import Method, as_settings, check_count, refuse_between_schools
from ko_jax.analysis.drawing import Drawing
from ko_jax.analysis.estimation import fit_encoded
from ko_jax.analysis.joint import encode_traits
from ko_jax.analysis.progress import progress_bar
from ko_jax.analysis.tables.record import make_record
from ko_jax.data.dataset import Dataset
from ko_jax.data.prepare import prepare
from ko_jax.data.spec import Source, data_spec
from ko_jax.errors import InputError
from ko_jax.host import host, one_blas_thread
from ko_jax.results.model import Model
from ko_jax.results.traits import TraitModels

LEAST_RESAMPLES = 10


@host("Use `engine.run` on what `engine.encode` returns.")
def fit(
    data: Source | Sequence[Source],
    *,
    marginals: str = "empirical",
    bootstrap: int = 0,
    within: bool = True,
    seed: int = 0,
    progress: bool | None = None,
    **data_arguments: Any,
) -> Any:
    """Fit the latent regression, with the data arguments of `select`.

    `bootstrap` is a number of resamples (the paper's is 200) to use instead of the quick standard errors. If the
    predictors were chosen on the same data, the intervals are not adjusted for that. With `within=False` the
    effects are the population's, and `cluster` serves the errors alone. Returns a `Model`, or for a
    dictionary in `items` one for each trait, with their correlations.
    """
    Method(marginals=marginals, seed=seed)
    refuse_between_schools(data_arguments)
    data_arguments |= {} if within is True else {"within": within}
    dataset = prepare(data, data_spec(**data_arguments))
    settings = as_settings({"data": data, **data_arguments})
    return fit_dataset(dataset, settings, marginals, seed, bootstrap, progress)


@one_blas_thread
def fit_dataset(
    dataset: Dataset, settings: dict[str, Any], marginals: str, seed: int, bootstrap: int, progress: bool | None
) -> Any:
    if bootstrap != 0:
        check_count("bootstrap", bootstrap, LEAST_RESAMPLES)
        if dataset.design.replicates is not None:
            raise InputError("Replicate weights and the bootstrap both give standard errors. Use one of them.")
    settings = settings | as_settings({"marginals": marginals, "bootstrap": bootstrap, "seed": seed})
    with progress_bar(progress) as report:
        encoded = encode_traits(dataset, marginals)
        joint = encoded.estimate(fit_encoded(encoded.together, marginals, seed, report), seed, report, bootstrap)
    models = {trait: Model(make_record(each, settings), Drawing.of_one(each)) for trait, each in joint.each.items()}
    if not dataset.traits:
        return models[""]
    return TraitModels("trait", models, correlations=joint.correlations, live=Drawing(joint))
