"""The node agent. Its public interface is `cellcache agent` and its HTTP routes."""

__all__: list[str] = []
