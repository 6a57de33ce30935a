"""How the live network decides, and how patient it is."""

import json
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from cellcache._algorithms import REGISTRY, Algorithm
from cellcache._errors import InputError
from cellcache._model.delay import Delay
from cellcache._model.objective import Objective, checked_objective
from cellcache._online.policy import OnlinePolicy, online_policy
from cellcache._planners.cooling import Cooling
from cellcache_services._invalid import explain

if TYPE_CHECKING:
    LiveAlgorithm = str
else:
    LiveAlgorithm = Literal[tuple(each.name for each in REGISTRY.values() if each.live)]
#: Most outages pass. Content is moved to cover for a station only when it has been away for so many times `dead_s`.
OUTAGE_PATIENCE = 10
Seconds = Annotated[float, Field(ge=0.01, le=3600)]


class Policy(BaseModel):
    """What the agents run. The timings are here because all stations must agree on them."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        json_schema_extra={"examples": [{"algorithm": "rrbr"}]},
    )

    algorithm: LiveAlgorithm = "robr"
    seed: int = Field(0, ge=0, lt=2**53)
    objective: Literal["hit", "bytes", "delay"] = "hit"
    delay: Delay = Field(Delay(), description="The model of joint transmission, for the delay objective")
    group_size: int | None = Field(None, ge=1, le=64, description="joint: the largest group; else the best size")
    steps: int = Field(30, ge=1, le=100_000, description="ssa, dsa, gibbs: each station's turns before best response")
    beta: float | None = Field(None, ge=0, lt=1e100, description="gibbs: a fixed inverse temperature. qLRU: its β")
    depth: float = Field(Cooling.depth, gt=0, lt=1e100, description="ssa: d in its temperature, d / log(t + 1)")
    greed: float = Field(Cooling.greed, gt=0, lt=1, description="ssa: the chance of a best response")
    tau: float = Field(Cooling.tau, gt=0, le=1, description="dsa: the first tau, as a share of capacity / items")
    move_price: float = Field(
        0, ge=0, le=1, description="How much of the objective one item, or byte, fetched must earn"
    )
    q: float = Field(0.01, gt=0, le=1, description="qLRU policies: the chance of admission")
    fill: bool = Field(True, description="Whether agents with an origin fetch what they want")
    learn: bool = Field(False, description="Replace the demand with what agents count, when that pays")
    learn_every_s: float = Field(60, ge=0.5, le=86_400, description="The estimation period")
    half_life_s: float | None = Field(None, ge=0.5, le=1e8, description="Of the counts; by default, 10 periods")
    retry_absent_s: float = Field(600, ge=1, le=1e8, description="How long an item that cannot be kept is left out")
    # These two are left out of JSON at their defaults, as the first release rejects any field that it lacks.
    unknown_reach: Literal["neighbours", "alone"] = Field(
        "neighbours",
        description="At a door, for a user whose reach nothing tells: relay from any neighbour, or from none",
        exclude_if=lambda value: value == "neighbours",
    )
    undo_window_s: float = Field(
        60,
        ge=0,
        le=86_400,
        description="After a site list removes stations, the others keep their content for so long",
        exclude_if=lambda value: value == 60,
    )
    turn_s: float = Field(0.1, ge=0, le=3600, description="Mean wait from a change nearby to a station's turn")
    heartbeat_s: Seconds = Field(1.0, description="Time between signs of life")
    suspect_s: Seconds = Field(3.5, description="Silence that makes a station suspect; also a claim's lease")
    dead_s: Seconds = Field(6.0, description="Silence after which a neighbour counts as holding nothing")

    @property
    def traits(self) -> Algorithm:
        return REGISTRY[self.algorithm]

    def aim(self) -> Objective:
        return self.delay if self.objective == "delay" else checked_objective(self.objective)

    def online(self) -> OnlinePolicy | None:
        """Of a policy that only follows requests, and plans nothing."""
        if self.traits.negotiated or not self.traits.online:
            return None
        return online_policy(f"{self.algorithm}:{self.q},{self.beta or 0}")

    def adapts(self) -> bool:
        return self.traits.adapts

    def follows_requests(self) -> bool:
        return self.traits.online

    def cooling(self) -> Cooling:
        return Cooling(beta=self.beta, depth=self.depth, greed=self.greed, tau=self.tau)

    @model_validator(mode="after")
    def _check_timings(self) -> Self:
        if self.suspect_s < 2 * self.heartbeat_s:
            raise ValueError("suspect_s must be at least twice heartbeat_s, or one late heartbeat raises alarm")
        if self.dead_s < 1.25 * self.suspect_s:
            raise ValueError("dead_s must be at least 1.25 times suspect_s, so that a lease ends before a death")
        return self


def _known_fields(value: object) -> object:
    return {name: each for name, each in value.items() if name in Policy.model_fields} if type(value) is dict else value


#: A policy that another process wrote. A field that we do not know is from a later release, and not a typing error.
ReceivedPolicy = Annotated[Policy, BeforeValidator(_known_fields)]


def policy_from(text: str | bytes) -> Policy:
    return Policy.model_validate(_known_fields(json.loads(text)))


def checked_policy(**fields: object) -> Policy:
    try:
        return Policy.model_validate(fields)
    except ValidationError as invalid:
        raise InputError(explain(invalid.errors())) from None
