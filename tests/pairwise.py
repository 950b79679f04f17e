"""A few mixes of features in which every allowed pair of them meets."""

from itertools import combinations


def covering_mixes(features, size, pairs=None, is_allowed=lambda mix: True):
    """Each mix grows from a pair that has not met yet, by the feature that adds most such pairs.

    Args:
        features: the names, in the order in which each mix lists them.
        size: the most features in one mix.
        pairs: the pairs that must meet. By default they are all the pairs.
        is_allowed: whether a set of features can be used together.
    """
    unmet = list(pairs or combinations(features, 2))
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
