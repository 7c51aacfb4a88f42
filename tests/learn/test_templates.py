"""Fusing, learned_trait and joining patterns."""

import numpy as np
import pytest

from p2pmatch.jobs.learn.algorithm.parts import Trait
from p2pmatch.jobs.learn.algorithm.template import Proposal, Template, TemplateLink, embed, fuse


def part(value, spread=1.0):
    return (Trait(0, value, spread, 0.9),)


def path(*values):
    links = (TemplateLink(at, at + 1, ()) for at in range(len(values) - 1))
    return Template(tuple(map(part, values)), tuple(links))


def test_fusing_pools_the_samples():
    samples = [np.random.default_rng(size).normal(50, 3, size) for size in (20, 70)]
    proposals = [
        Proposal(
            Template((part(each.mean(), each.std()), part(0)), (TemplateLink(0, 1, ()),)),
            len(each),
            1.0,
            frozenset([shard]),
        )
        for shard, each in enumerate(samples)
    ]
    fused, other = fuse([*proposals, Proposal(path(0, 50), 5, 0.5, frozenset([2]))])
    both, trait = np.concatenate(samples), fused.template.roles[0][0]
    assert (trait.value, trait.spread) == pytest.approx((both.mean(), both.std()))
    assert (fused.instances, fused.shards, other.shards) == (90, {0, 1}, {2})


def test_a_pattern_is_found_within_another_only_by_shape_and_values():
    large = path(10, 20, 30, 40)
    assert embed(path(20.5, 30), large) == [1, 2, 5]
    assert [embed(each, large) for each in (path(30, 20), path(10, 30), path(20, 35))] == [None] * 3


def test_joining_shares_one_role_and_removing_undoes_it():
    assert path(10, 20).joined(1, path(20, 30, 40), 0) == path(10, 20, 30, 40)
    assert path(10, 20, 30).without(0) == path(20, 30)
