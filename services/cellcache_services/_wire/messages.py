"""What neighbouring stations say to each other. Any message may be lost, repeated or late."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from cellcache._demand import MAX_ITEM_LENGTH

Count = Annotated[int, Field(ge=0, lt=2**53)]
ADDRESS_PATTERN = r"^https?://[A-Za-z0-9._\-\[\]:]+(/[A-Za-z0-9._~%\-/]*)?$"
Address = Annotated[str, Field(pattern=ADDRESS_PATTERN, max_length=512)]


class Frozen(BaseModel):
    """Unknown fields are ignored, so that releases can be mixed during an upgrade."""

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


class Heartbeat(Frozen):
    kind: Literal["heartbeat"] = "heartbeat"
    hears_you: bool = True


class Ask(Frozen):
    """Your version is ahead of my copy: send your placement."""

    kind: Literal["ask"] = "ask"


class Offer(Frozen):
    wanted: tuple[str, ...]
    tau: float = Field(0, ge=0, lt=0.5)  # deterministic annealing: how far its fractions are from 0 and 1


class Announce(Offer):
    kind: Literal["announce"] = "announce"


class Claim(Frozen):
    """Let me move. Of two claims the lower (ticket, station) goes first."""

    kind: Literal["claim"] = "claim"
    ticket: Count
    attempt: Count


class Grant(Offer):
    """Go ahead; this is what I want, and I will not change it without asking you."""

    kind: Literal["grant"] = "grant"
    claimant_incarnation: Count
    attempt: Count


Body = Annotated[Heartbeat | Ask | Announce | Claim | Grant, Field(discriminator="kind")]


class Message(Frozen):
    to: tuple[str, ...]
    header: Header
    body: Body


class Batch(Frozen):
    """Messages from one agent process to another."""

    protocol: Literal[1] = 1
    reply_to: Address
    messages: list[Message]


Item = Annotated[str, Field(min_length=1, max_length=MAX_ITEM_LENGTH)]


class Lookup(Frozen):
    """Which of these stations has the item?"""

    to: tuple[str, ...]
    item: Item


class Found(Frozen):
    held: bool  # whole and fresh
    size: Count | None  # None unless it is held or, under an online policy, admitted


class LookupAnswer(Frozen):
    public_url: Address
    found: dict[str, Found]


class Notice(Frozen):
    """Under an online policy: a user in reach of these stations asked for the item."""

    to: tuple[str, ...]
    item: Item
    size: Count
    copies: int = Field(ge=0, le=10_000)
    in_reach: int = Field(ge=1, le=10_000)
    chosen: str
