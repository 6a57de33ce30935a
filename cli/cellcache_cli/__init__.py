"""The `cellcache` command."""

from cellcache_cli._app import main

__all__ = ["main"]
