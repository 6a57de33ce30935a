"""Decide what overlapping edge caches should hold.

    network = cellcache.read_network("sites.csv", radius=150, capacity=10)
    result = cellcache.plan(network, cellcache.Demand.zipf(0.8, 10_000))

The names in `__all__` are the public interface. Whatever starts with an underscore is private to this
distribution. Names load on first use (from the list in `__init__.pyi`), so that an agent never pays for
Numba or SciPy.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
