"""Kinds of traffic that pull a cache in different directions. Each is a `Workload`."""

from typing import NamedTuple

import numpy as np

from cellcache import Demand, Network, Traffic
from tests.support.files import DATA


class Workload(NamedTuple):
    network: Network
    traffic: Traffic
    warmup: int


def _library(count, exponent, items, random):
    return random.choice(items, count, p=Demand.zipf(exponent, items).popularity)


def _replayed(network, items):
    return Workload(network, Traffic.of(items), len(items) // 2)


def steady(network, count, exponent, items):
    return Workload(network, Traffic.generate(Demand.zipf(exponent, items), count), count)


def rise_and_fade(network, count, exponent, items, lifetime):
    return Workload(network, Traffic.generate(Demand.zipf(exponent, items), count, lifetime=lifetime), count)


def flash_crowd(network, count, exponent, items, crowds, share, seed=0):
    """After the warm-up, one new item after another takes `share` of the requests at once, and then fades."""
    random = np.random.default_rng(seed)
    asked = _library(2 * count, exponent, items, random)
    crowd, age = np.divmod(np.arange(count), count / crowds)
    sudden = random.random(count) < share * np.exp(-4 * age * crowds / count)
    asked[count:][sudden] = items + crowd[sudden]
    return _replayed(network, asked)


def live_stream(network, count, exponent, items, viewers, share, channels=1, seed=0):
    """`share` of the requests are for segments, each wanted by so many viewers who lag by up to three."""
    random = np.random.default_rng(seed)
    asked = _library(2 * count, exponent, items, random)
    live = np.flatnonzero(random.random(len(asked)) < share)
    segment = np.maximum(np.arange(len(live)) // (viewers * channels) - random.integers(3, size=len(live)), 0)
    asked[live] = items + segment * channels + random.integers(channels, size=len(live))
    return _replayed(network, asked)


def scan(network, count, exponent, items, length, seed=0):
    """Every third stretch of `length` requests is a crawler's, who asks for each item once."""
    asked = _library(2 * count, exponent, items, np.random.default_rng(seed))
    crawled = np.flatnonzero(np.arange(len(asked)) // length % 3 == 2)
    asked[crawled] = items + np.arange(len(crawled))
    return _replayed(network, asked)


def recorded(network, file, **options):
    traffic = Traffic.read(DATA / file, on_warning=lambda text: None, **options)
    return Workload(network, traffic, len(traffic) // 5)
