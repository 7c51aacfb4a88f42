"""How often a pattern's copies lack a link, and so how many a query should let go missing.

Instances have every link, so the copies with gaps are sought apart: the pattern is fitted without
one link, and those instances are asked whether they have it.
"""

import math
from collections.abc import Iterator

from p2pmatch.jobs.learn.algorithm.candidate_cache import CandidateCache
from p2pmatch.jobs.learn.algorithm.template import Template

_FEWEST_LINKS = 3
"""With fewer, what is left is a single edge, which is no copy of anything."""
_SAMPLE, _PROBES = 48, 4
_SURE = 0.9
_LEAST_SHARE, _LEAST_COUNT = 0.04, 2
_WHOLE = 20
"""So many instances without a gap show that there are none to speak of."""
_COVERED = 0.9
"""The share of the copies that a query should allow for."""
_MOST_MISSING, _MOST_WAYS = 3, 100
"""The matcher searches each way to drop links."""


async def missing_share(cache: CandidateCache, template: Template) -> float:
    """The share of links that copies lack; 0 unless several different links go missing.

    One link that often is absent is rather where two patterns part.
    """
    lacking, seen, lacks = 0, 0, []
    for tried, (smaller, role, own_role) in enumerate(_with_one_link_less(template)):
        if tried == _PROBES or (seen >= _WHOLE and not lacking):
            break
        fit = await cache.fit_rough(smaller, _SAMPLE)
        anchors = fit.keys[fit.weights > _SURE, own_role]
        anchors.sort()
        lack = len(anchors) - await cache.count_at(template, role, anchors, fit.share)
        lacking, seen = lacking + lack, seen + len(anchors)
        lacks.append(lack)
    # Without the link that is absent most often, there must still be gaps.
    others = lacking - max(lacks, default=0)
    gappy = others >= max(_LEAST_COUNT, _LEAST_SHARE * seen / 2)
    return lacking / seen if gappy else 0.0


def max_missing(links: int, share: float) -> int:
    """The fewest that allow for most copies, if each link is missing with this probability."""
    allowed, covered = 0, (1 - share) ** links
    while covered < _COVERED and allowed < min(links // 2, _MOST_MISSING):
        if (ways := math.comb(links, allowed + 1)) > _MOST_WAYS:
            break
        allowed += 1
        covered += ways * share**allowed * (1 - share) ** (links - allowed)
    return allowed


def _with_one_link_less(template: Template) -> Iterator[tuple[Template, int, int]]:
    """Each that stays in one piece, with a role at the gap: its number in the whole, and in it."""
    if len(template.links) < _FEWEST_LINKS:
        return
    for number, (source, target) in reversed(list(enumerate(template.ends))):
        rest = Template(template.roles, template.links[:number] + template.links[number + 1 :])
        for near, far in ((source, target), (target, source)):
            if not any(far in ends for ends in rest.ends):
                yield template.without(far), near, near - (near > far)
                break
        else:
            reached = {source}
            for _ in rest.roles:
                reached.update(end for ends in rest.ends if reached & {*ends} for end in ends)
            if target in reached:
                yield rest, source, source
