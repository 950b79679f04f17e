"""A few mixes of features in which every allowed pair of them meets."""

from itertools import combinations

from blpmle.combinations import REFUSALS, Excludes

# What a feature cannot be stated without, where a mix would not have it anyway.
IMPLIES = {
    "bias_correction": "absorb",
    "count_effects": "absorb",
    "cost_effects": "absorb",
    "centre_clusters": "clustered",
    "expenditure": "log_price",
}


def with_implied(mix):
    return {*mix, *(IMPLIES[name] for name in mix if name in IMPLIES)}


def is_allowed(mix):
    used = with_implied(mix)
    exclusions = [refusal for refusal in REFUSALS if isinstance(refusal, Excludes)]
    return not any(x.feature in used and used.intersection(x.others) for x in exclusions)


def covering_mixes(features, size):
    """Each mix grows from a pair that has not met yet, by the feature that adds most such pairs.

    Args:
        features: the names, in the order in which each mix lists them.
        size: the most features in one mix.
    """
    unmet = [pair for pair in combinations(features, 2) if is_allowed(pair)]
    mixes = []
    while unmet:
        mix = set(unmet[0])
        while len(mix) < size:
            gains = {
                name: sum(name in pair and set(pair) <= {*mix, name} for pair in unmet)
                for name in features
                if name not in mix and is_allowed({*mix, name})
            }
            best = max(gains, key=gains.get, default=None)
            if not gains.get(best):
                break
            mix.add(best)
        unmet = [pair for pair in unmet if not set(pair) <= mix]
        mixes.append(tuple(name for name in features if name in mix))
    return mixes
