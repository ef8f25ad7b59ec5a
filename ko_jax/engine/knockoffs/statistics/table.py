"""The statistics that have a name."""

from functools import partial

from ko_jax.engine.knockoffs.statistics.gram import gram_matrix
from ko_jax.engine.knockoffs.statistics.lasso import lasso
from ko_jax.engine.knockoffs.statistics.likelihood import extend, likelihood
from ko_jax.engine.knockoffs.statistics.mlr import mlr
from ko_jax.engine.knockoffs.statistics.own import Unpadded, sizes_of
from ko_jax.engine.knockoffs.statistics.plan import prepare
from ko_jax.engine.knockoffs.statistics.protocol import Statistic, StatisticFunction
from ko_jax.engine.model.problem import Data
from ko_jax.errors import InputError

STATISTICS = {
    "mlr": Statistic(gram_matrix, mlr, prepare),
    "lasso": Statistic(gram_matrix, lasso, prepare),
    "likelihood": Statistic(likelihood, prepare=extend),
    "likelihood-raw": Statistic(likelihood, prepare=partial(extend, raw=True)),
}


def check_statistic(statistic: str | StatisticFunction) -> None:
    if not (callable(statistic) or isinstance(statistic, str) and statistic in STATISTICS):
        raise InputError(f"statistic must be one of {', '.join(STATISTICS)}, or a function; got {statistic!r}.")


def in_stages(statistic: str | StatisticFunction, data: Data) -> Statistic:
    check_statistic(statistic)
    stages = STATISTICS[statistic] if isinstance(statistic, str) else statistic
    if not isinstance(stages, Statistic):
        stages = Statistic(Unpadded(stages, sizes_of(data)))
    return stages
