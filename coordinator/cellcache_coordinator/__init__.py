"""The coordinator. Its public interface is `cellcache coordinator` and its HTTP routes."""

__all__: list[str] = []
