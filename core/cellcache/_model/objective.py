"""What a plan is made for."""

from typing import Literal

from cellcache._delay import Delay

#: The least delay under this model, the most bytes served from caches, or with None the most hits.
Objective = Delay | Literal["bytes"] | None
