"""--at-least and --compare: the questions across a study's groups."""

import warnings
from collections.abc import Mapping
from typing import Any

from ko_jax.errors import InputError
from ko_jax.results.check import Differences
from ko_jax.results.shown import Shown


def check(arguments: Mapping[str, Any]) -> None:
    """Refuse what is wrong whatever the study."""
    if "at_least" in arguments and "compare" in arguments:
        raise InputError("Give one of --at-least and --compare. With --out, show answers the other with no new run.")
    if arguments.get("at_least", 1) < 1:
        raise InputError(f"--at-least takes a number of groups, 1 or more; got {arguments['at_least']}.")
    if "compare" in arguments:
        pair = arguments["compare"]
        if not (isinstance(pair, list) and len(pair) == 2 and pair[0] != pair[1]):
            raise InputError(f"--compare takes two different values of --by, such as USA,CAN; got {pair!r}.")
        if arguments.get("points_per") == "sd":
            raise InputError("--points-per sd gives each group a scale of its own. Leave it out of a comparison.")


def answer(study: Any, arguments: Mapping[str, Any]) -> Shown | None:
    """Return the answer to the question that the arguments ask, if they ask one."""
    if "at_least" not in arguments and "compare" not in arguments:
        return None
    if not hasattr(study, "replicated"):
        raise InputError("--at-least and --compare need a study: the result.kojax of a run with --by, on one trait.")
    if "at_least" in arguments:
        return study.replicated(at_least=arguments["at_least"])
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The notes say the same.
        return Differences(study.compare(*arguments["compare"]))
