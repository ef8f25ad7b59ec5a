"""The turns that the compiled loops take one after another in a selection, with the copies batched as on a GPU."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from unittest import mock

import jax
from jax import lax

import ko_jax as ko
from benchmarks.gpu import accelerators_route

BODY = {"scan": 0, "fori_loop": 2, "while_loop": 1}  # Its place among the arguments.
turns: Counter[str] = Counter()


def counting(name: str) -> Callable:
    loop = getattr(lax, name)

    def counted_loop(*arguments, **options):
        body = arguments[BODY[name]]
        place = f"{body.__module__}.{body.__name__}"

        def counted_body(*carry):
            jax.debug.callback(lambda: turns.update([place]))
            return body(*carry)

        return loop(*(counted_body if each is body else each for each in arguments), **options)

    return counted_loop


def main() -> None:
    sim = ko.simulate()
    with ExitStack() as patches:
        for name in BODY:
            patches.enter_context(mock.patch.object(lax, name, counting(name)))
        patches.enter_context(accelerators_route())
        ko.select(sim.data, items="item*", item_params=sim.item_params)
    jax.effects_barrier()
    for place, count in [*turns.most_common(), ("all", turns.total())]:
        print(f"{count:8,} {place}")


if __name__ == "__main__":
    main()
