"""The names that scores may have, where their functions are found, and their estimates in stored results."""

import dataclasses
import inspect
import operator
from collections.abc import Iterable, Mapping

from jaxra.errors import InputError, warn
from jaxra.io.display import PARTS
from jaxra.io.writing import JsonObject
from jaxra.model.scenario import Scenario
from jaxra.parameters import check_kind
from jaxra.protocols import user_files
from jaxra.results import storing
from jaxra.results.estimates import Estimate
from jaxra.results.metrics import BREAKDOWNS
from jaxra.results.result import METRICS, SHORT_NAMES, metrics_of_scores
from jaxra.rules.scores import NO_SCORES, Score, Scores

_COLUMNS = (
    "protocol", "label", "objective", "model", "params", "tuned", "bound", "wins", "best_rival", "difference",
    "doubt", "caveat", "warnings", "seed", "format_version", "metadata", "dimensions", "share", "by_load",
    "num_ues", "num_trials", "num_blocks", "warmup_blocks", "ring_centre_m", "group", "block", "percentile",
    "delay_step", "delay_step_ms", "delay_cdf", "from_m", "to_m", "from_db", "to_db", *BREAKDOWNS,
)  # fmt: skip
"""The names that stand beside the metrics in tables and studies."""
_ENDINGS = (*PARTS, "_interval", "_deviations")


def scored(scenario: Scenario | None, scores: Mapping[str, Score] | None) -> Scenario | None:
    """The scenario, which takes these scores to each of its runs, in place of any that it had."""
    check_kind("scores", scores, Mapping | None, 'a mapping from names to functions, as in {"rate": rate}')
    if not isinstance(scenario, Scenario | None) or not (scores or (scenario and scenario._scores.functions)):
        return scenario
    for name, function in (scores or {}).items():
        _check_name(name, others=[each for each in scores or () if each != name and isinstance(each, str)])
        try:
            inspect.signature(function).bind("ue", "ending")
        except (TypeError, ValueError):
            raise InputError(f"score {name}: it must be a function of ue and ending") from None
    return dataclasses.replace(scenario or Scenario(), _scores=Scores(dict(scores)) if scores else NO_SCORES)


def _check_name(name: object, *, others: Iterable[str]) -> None:
    if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
        raise InputError(f"score {name!r}: its name must be like a variable's, such as sum_rate")
    rivals = {
        "a built-in metric": [*METRICS, *SHORT_NAMES],
        "another score's result": metrics_of_scores(others),
        "a column of the results": _COLUMNS,
    }
    for kind, names in rivals.items():
        for own in metrics_of_scores([name]):
            if any(own.startswith(f"{x}_by_") or own in (x + end for end in _ENDINGS) for x in names):
                raise InputError(f"score {name}: {own} is the name of {kind}; rename the score")


def imported(text: str) -> dict[str, Score]:
    """Scores from a flag: `module.py:function` or `name=module.py:function`, with commas between them."""
    found: dict[str, Score] = {}
    for item in map(str.strip, text.split(",")):
        name, _, place = item.rpartition("=")
        function = _function_at(place)
        if (name := name or place.rpartition(":")[2]) in found:
            raise InputError(f"scores names {name} twice; write another_name={place}")
        found[name] = function
    return found


def _function_at(place: str) -> Score:
    source, _, attribute = place.rpartition(":")
    if not source:
        raise InputError(f"a score is written module.py:function, got {place!r}")
    try:
        return operator.attrgetter(attribute)(user_files.module_of(source))
    except Exception as error:
        raise InputError(f"score {place}: cannot import it: {type(error).__name__}: {error}") from None


def found_again(stored: JsonObject) -> dict[str, Score]:
    """The scores of a stored result, as far as their functions can be imported by their names."""
    found = {}
    for name, place in stored.get("score_functions", {}).items():
        try:
            found[name] = _function_at(place)
        except InputError:
            warn(f"score {name} is left out, as {place} cannot be imported; give it again in scores")
    return found


def estimates_in(stored: JsonObject) -> dict[str, Estimate]:
    """`Result.score_metrics`, from a result's JSON."""
    means, sums = (storing.estimates_in(stored.get(kind, {})) for kind in ("scores", "scores_per_block"))
    return dict(zip(metrics_of_scores(means), [*means.values(), *sums.values()], strict=True))
