"""The messages between neighbouring stations. Any message may be lost, repeated or late."""

import operator
from functools import partial
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from cellcache._model.demand import MAX_ITEM_LENGTH
from cellcache_services._wire.items import Items

#: The latest protocol that this release speaks. It speaks every earlier one too.
PROTOCOL = 2
Count = Annotated[int, Field(ge=0, lt=2**53)]
ADDRESS_PATTERN = r"^https?://[A-Za-z0-9._\-\[\]:]+(/[A-Za-z0-9._~%\-/]*)?$"
Address = Annotated[str, Field(pattern=ADDRESS_PATTERN, max_length=512)]
_is_none = partial(operator.is_, None)


class Frozen(BaseModel):
    """An immutable model. It ignores unknown fields, so that releases can be mixed during an upgrade."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Header(Frozen):
    """The sender's state. Every message carries it, so every message is also a heartbeat."""

    sender: str
    epoch: Count
    incarnation: Count
    version: Count
    clock: Count  # Lamport time: it orders one sender's messages, and all moves causally
    round: Count = 0  # round robin: the last round that the sender finished
    horizon: Count = 0  # round robin: the last round that anyone has asked for
    catalog: str | None = None  # the `numbering` of its catalog; None from a station that speaks protocol 1
    #: It detects failures by probes, and so expects no heartbeat each period from a neighbour that does too.
    probes: bool = Field(False, exclude_if=operator.not_)


class Heartbeat(Frozen):
    """A message that says that the sender is alive, and whether it hears the recipient.

    The other fields are for a recipient that `probes`. A released agent ignores them.
    """

    kind: Literal["heartbeat"] = "heartbeat"
    hears_you: bool = True
    #: A probe has a number, and asks for a heartbeat that `answers` with the same.
    probe: Count | None = Field(None, exclude_if=_is_none)
    answers: Count | None = Field(None, exclude_if=_is_none)
    #: In a probe: a digest of what the sender would list as `known`.
    digest: Count | None = Field(None, exclude_if=_is_none)
    #: In the answer, if the digests differ: a checksum of the state of each live neighbour that the two share.
    known: dict[str, Count] | None = Field(None, exclude_if=_is_none)
    #: The stations that do not answer, each with the seconds since its last sign of life.
    suspects: dict[str, Annotated[float, Field(ge=0)]] | None = Field(None, exclude_if=operator.not_)
    leaving: bool = Field(False, exclude_if=operator.not_)  # its agent was told to stop, and may be restarting


class Ask(Frozen):
    """A request for the recipient's placement, sent when the sender's copy of it is out of date."""

    kind: Literal["ask"] = "ask"


Tau = Annotated[float, Field(ge=0, lt=0.5)]  # deterministic annealing: how far its fractions are from 0 and 1


class Update(Frozen):
    """The sender's placement in its catalog's numbers: the difference from version `base`, or else the whole."""

    kind: Literal["update"] = "update"
    base: Count | None = None
    items: Items
    tau: Tau = 0
    #: With a `tau`: the numbers of its items, the best first, as 32-bit integers in hexadecimal.
    ranking: str = Field("", pattern=r"^([0-9a-f]{8})*$")


class Announce(Frozen):
    """The sender's whole placement by name, for a station that does not have the sender's catalog."""

    kind: Literal["announce"] = "announce"
    wanted: tuple[str, ...]
    tau: Tau = 0


class Claim(Frozen):
    """A request for permission to move. Of two claims, the one with the lower (ticket, station) goes first."""

    kind: Literal["claim"] = "claim"
    ticket: Count
    attempt: Count


class Grant(Frozen):
    """Permission to move. The sender will stay at the version in its header until it has asked the claimant."""

    kind: Literal["grant"] = "grant"
    claimant_incarnation: Count
    attempt: Count
    # Under protocol 1, a grant also announces the placement.
    wanted: tuple[str, ...] | None = None
    tau: Tau = 0


Body = Annotated[Heartbeat | Ask | Update | Announce | Claim | Grant, Field(discriminator="kind")]


class Message(Frozen):
    """One body, for one or more stations of an agent."""

    to: tuple[str, ...]
    header: Header
    body: Body


class Batch(Frozen):
    """Messages from one agent process to another."""

    protocol: Literal[1, 2] = 1  # the latest that any of its messages needs
    reply_to: Address
    messages: list[Message]

    @model_validator(mode="after")
    def _check_room_to_count(self) -> Self:
        """A station counts on from these numbers, and could send nothing once its own were past the limit."""
        for message in self.messages:
            header, body = message.header, message.body
            if max(header.clock, header.round, header.horizon, body.ticket if isinstance(body, Claim) else 0) >= 2**52:
                raise ValueError("a clock, round or ticket must be less than 2^52")
        return self


Item = Annotated[str, Field(min_length=1, max_length=MAX_ITEM_LENGTH)]
Role = Annotated[int, Field(ge=0, le=3)]  # as in `roles`


class Lookup(Frozen):
    """A query for which of these stations hold an item."""

    to: tuple[str, ...]
    item: Item
    describe: bool = False


class StoredCopy(Frozen):
    """The size and the age of a copy on disk."""

    size: Count
    age_s: float  # since the origin made or last confirmed it
    fresh_s: float  # below 0 once it is stale
    #: The responses that are kept side by side. `size` is their sum, and the times are those of the latest.
    variants: Count = 1
    is_compressed: bool = False


class StoredSlices(Frozen):
    """The slices of one object that a station holds."""

    size: Count  # of these slices together
    object_size: Count
    #: The times of the slice that the origin confirmed last, as in `StoredCopy`.
    age_s: float
    fresh_s: float


class NotKept(Frozen):
    """The reason why a station has no copy of an item that it has seen."""

    reason: str
    #: The reason lies with the item or its origin, and so holds at the other stations too.
    is_general: bool = False
    age_s: float = 0


class Found(Frozen):
    """One station's answer to a lookup."""

    held: bool  # whole; and fresh, or the origin can confirm it
    size: Count | None  # None unless it is held or, under an online policy, admitted
    #: The lookup named a slice, and that is held, and not its whole object. No user is redirected to a slice.
    is_slice: bool = Field(False, exclude_if=operator.not_)
    bid: float = Field(0, ge=0)  # under `adaptive`: the gain from keeping the item here
    copy_of: StoredCopy | None = Field(None, exclude_if=lambda copy: copy is None)  # if the lookup asks for it
    #: If the lookup asks for a description. `held` and `copy_of` are then only about a whole copy.
    slices: StoredSlices | None = Field(None, exclude_if=_is_none)
    #: If the lookup asks for a description: why the last request or fill here left no copy.
    not_kept: NotKept | None = Field(None, exclude_if=lambda why: why is None)


class LookupAnswer(Frozen):
    """The answers of an agent's stations to a lookup, and the addresses at which users can reach them."""

    public_url: Address
    found: dict[str, Found]
    doors: dict[str, Address] = Field(default_factory=dict)  # where users may be sent
    protocol: int = 1
    #: The digest of the agent's settings for the item. A released agent gives none.
    settings: str | None = None


class Relayed(Frozen):
    """A user's request that a door relays to a neighbour, which answers it if the station holds the item."""

    station: str
    item: Item
    host: str
    target: str = Field(pattern=r"^/[!-~]*$")
    headers: dict[str, Annotated[str, Field(pattern=r"^[\t -\xff]*$")]]
    #: True if the station is to keep the item: it fetches what it lacks, and records the request.
    handed_over: bool = False
    on_route: bool = False  # the user came by the content route
    #: The asking station wants the copy for itself, and so needs its metadata too.
    for_fill: bool = False
    #: The time that is left until the request's deadline. A released agent does not say.
    within_s: float | None = Field(None, ge=0)
    #: The digest of the asker's settings for the item. A released agent gives none, and ignores it.
    settings: str | None = None
    #: Under `adaptive`, the station's role in a new request. It then learns of the request in no other way.
    role: Role | None = None
    #: The response may stop at the end of this slice, which is its first byte and the byte after its last.
    slice: tuple[Count, Count] | None = Field(None, exclude_if=_is_none)
    #: The strong validator and the length of the object from which the asker has begun to send.
    version: tuple[Annotated[str, Field(pattern=r"^[\t -\xff]*$")], Count] | None = Field(None, exclude_if=_is_none)
    #: The asker decodes a compressed body for its user, if need be.
    decodes: bool = Field(False, exclude_if=operator.not_)


class Invalidation(Frozen):
    """A notice that a user has changed an item at the origin."""

    to: tuple[str, ...]
    item: Item
    #: If given, only the copies with this validator are outdated. A released agent drops its copy regardless.
    etag: str | None = Field(None, exclude_if=_is_none)


class Notice(Frozen):
    """A notice, under an online policy, that a user in reach of these stations asked for an item."""

    to: tuple[str, ...]
    item: Item
    size: Count
    copies: int = Field(ge=0, le=10_000)
    in_reach: int = Field(ge=1, le=10_000)
    chosen: str
