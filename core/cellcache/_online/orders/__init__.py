"""The compiled orders of eviction besides LRU. Each promotes and admits on the terms that `caches` sets for LRU."""
