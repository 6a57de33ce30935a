"""What a station keeps: the items that earn most for their size, planned or not."""

from __future__ import annotations

from typing import Any

from cellcache._arrays import Ints
from cellcache._online.adaptive.book import (
    ADMISSIONS,
    CAPACITY,
    CLOCK,
    EVICTED,
    FLOOR,
    HELD,
    HIT_RATIO,
    KNOWN,
    NO_SLOT,
    PLANNED,
    RECENT_ADMISSIONS,
    ROOM,
    SHARE,
    USED,
    USUAL_TAKES,
    USUAL_WORTH,
    VICTIM,
    WASTED,
    Book,
    drawn,
    enter,
    forget,
    hold,
    is_held,
    move,
    release,
    slot_of,
)
from cellcache._online.adaptive.earnings import (
    count_request,
    is_sudden_hit,
    overhear,
    promised_rate,
    rate_of,
    rate_once_asked,
    requests_ahead,
    tick,
)

#: A station's part in a request. It has the item or is offered it, and no other in reach has it; nobody in reach
#: wants it; another takes the miss; another has the item.
KEEPER, BYSTANDER, PASSED_OVER, OVERHEARS = range(4)
#: The hits that a fill of the usual size must be expected to add: for a further copy, and for a planned item.
_COPY_PRICE, _PLAN_PRICE = 0.1, 0.3
_FULL_PRICE_FROM = 0.18  # a hit ratio
#: A planned item that has missed so many promised requests is not fetched ahead. It may be a live stream's past.
_MOST_OVERDUE = 3.0
#: Nor is one for which others have served so many requests in a row. If they drop it, its next miss brings it.
_MOST_OVERHEARD = 10
_SAMPLE = 32
#: The items remembered but not held: for each held one, and at the most.
_GHOSTS_EACH, _MOST_GHOSTS = 5, 400_000


def hear(book: Book, key: int, takes: int, worth: float, part: int, may_fetch: bool) -> bool:
    """A user in reach asked for the item. True if it is admitted; `may_fetch` allows that to cost a fill."""
    slot = record_of(book, key, takes, worth)
    if part == OVERHEARS:
        overhear(book, slot)
    else:
        count_request(book, slot, part == PASSED_OVER)
    tick(book, slot)
    weight, hit = 1 / min(book.state[CLOCK], 256), part == OVERHEARS or is_held(book, slot)
    book.levels[HIT_RATIO] += weight * (hit - book.levels[HIT_RATIO])
    if takes <= book.state[CAPACITY]:
        book.levels[USUAL_TAKES] += weight * (takes - book.levels[USUAL_TAKES])
        book.levels[USUAL_WORTH] += weight * (worth - book.levels[USUAL_WORTH])
    look_for_a_weaker_victim(book)
    if is_held(book, slot) or part == BYSTANDER:
        return False
    if part == KEEPER:
        return offer(book, slot, is_sudden_hit(book, slot))
    price = _COPY_PRICE * price_level(book, slot)
    return may_fetch and requests_ahead(book, slot, least_rate(book, slot), 1.0) > price and offer(book, slot, False)


def bid(book: Book, key: int) -> float:
    """What the network would gain if this station kept an item that is asked for now. Its size may be unknown."""
    slot = slot_of(book, key)
    takes, worth = book.levels[USUAL_TAKES], book.levels[USUAL_WORTH]
    if slot != NO_SLOT:
        takes, worth = 1.0 * book.takes[slot], book.pays[slot] * book.takes[slot]
    if takes > book.state[CAPACITY]:
        return 0.0
    gain = rate_once_asked(book, slot) * worth - (takes * floor_of(book) if takes > book.state[ROOM] else 0.0)
    value: float = max(gain, 0.0) * book.levels[SHARE]
    return value


def promise(book: Book, keys: Any, takes: Any, worths: Any, shares: Any, slots: Ints) -> None:
    """Enter planned items, with the share of the network's requests that only they would serve. Fills in `slots`."""
    for at in range(len(keys)):
        slots[at] = slot = record_of(book, keys[at], takes[at], worths[at])
        book.state[PLANNED] += int(shares[at] > 0) - int(book.promise[slot] > 0)
        book.promise[slot] = shares[at] / book.levels[SHARE]


def fetch_ahead(book: Book, slot: int, horizon: float) -> bool:
    """Admit a planned item before anyone asks, if that pays within so many of the network's requests."""
    overdue = book.promise[slot] * (book.state[CLOCK] - book.asked_at[slot]) > _MOST_OVERDUE
    if overdue:
        end_trial(book, slot)
    if is_held(book, slot) or book.promise[slot] == 0 or overdue or book.overheard[slot] > _MOST_OVERHEARD:
        return False
    used = (book.levels[USED] + 0.5) / (book.levels[USED] + book.levels[WASTED] + 0.5)
    gain = (promised_rate(book, slot) - least_rate(book, slot)) * book.levels[SHARE] * horizon
    pays = gain > _PLAN_PRICE * price_level(book, slot) and used > _PLAN_PRICE * discount(book) ** 2
    book.on_trial[slot] = admitted = int(pays and offer(book, slot, False))
    return bool(admitted)


def end_trial(book: Book, slot: int) -> None:
    """If the item was fetched ahead and has not earned yet, that was a waste."""
    book.levels[WASTED], book.on_trial[slot] = book.levels[WASTED] + book.on_trial[slot], 0


def discount(book: Book) -> float:
    """Where hits are rare each counts for more, and a fill need earn fewer."""
    plenty: float = min(1.0, max(0.2, book.levels[HIT_RATIO] / _FULL_PRICE_FROM))
    return plenty * plenty


def price_level(book: Book, slot: int) -> float:
    level: float = book.takes[slot] / book.levels[USUAL_TAKES] * discount(book)
    return level


def record_of(book: Book, key: int, takes: int, worth: float) -> int:
    """A slot must be free. The size of a held item does not change."""
    slot = slot_of(book, key)
    if slot == NO_SLOT:
        trim(book)
        slot = enter(book, key)
    if not is_held(book, slot):
        book.takes[slot], book.pays[slot] = takes, worth / takes
    return slot


def trim(book: Book) -> None:
    """Forget the least promising of a few remembered items, if there are too many."""
    held, known = book.state[HELD], book.state[KNOWN]
    for _ in range(min(2, known - held - min(_GHOSTS_EACH * held, _MOST_GHOSTS) - book.state[PLANNED] - 512)):
        least, lowest = NO_SLOT, 1e300
        for _ in range(4):
            slot = drawn(book, held, book.state[KNOWN])
            rate = book.count[slot] / (book.state[CLOCK] - book.asked_at[slot] + 1.0)
            if book.promise[slot] == 0 and rate < lowest:
                least, lowest = slot, rate
        if least != NO_SLOT:
            forget(book, least)


def density_of(book: Book, slot: int) -> float:
    density: float = rate_of(book, slot) * book.pays[slot]
    return density


def look_for_a_weaker_victim(book: Book) -> None:
    if book.state[HELD]:
        victim, other = book.state[VICTIM], drawn(book, 0, book.state[HELD])
        if not is_held(book, victim) or density_of(book, other) < density_of(book, victim):
            book.state[VICTIM] = other
        book.levels[FLOOR] = density_of(book, book.state[VICTIM])


def weakest(book: Book) -> int:
    """Of a sample of the held items, and of the latest, which are the quickest to lose their worth."""
    held = book.state[HELD]
    least, lowest = NO_SLOT, 1e300
    few = held <= _SAMPLE + RECENT_ADMISSIONS
    for turn in range(held if few else _SAMPLE + RECENT_ADMISSIONS + 1):
        if few:
            slot = book.order[turn]
        elif turn < RECENT_ADMISSIONS:
            slot = book.recent[turn]
        else:
            slot = book.state[VICTIM] if turn == RECENT_ADMISSIONS else drawn(book, 0, held)
        if is_held(book, slot):
            density = density_of(book, slot)
            if density < lowest or (density == lowest and book.asked_at[slot] < book.asked_at[least]):
                least, lowest = slot, density
    return least


def floor_of(book: Book) -> float:
    """About what the last unit of the capacity earns."""
    if book.state[HELD] and not is_held(book, book.state[VICTIM]):
        book.state[VICTIM] = weakest(book)
    return density_of(book, book.state[VICTIM]) if book.state[HELD] else 0.0


def least_rate(book: Book, slot: int) -> float:
    """The rate at which the item would earn as much as what it displaces."""
    return floor_of(book) / book.pays[slot] if book.takes[slot] > book.state[ROOM] else 0.0


def may_displace(book: Book, slot: int, victim: int) -> bool:
    """A planned item comes back only with its next miss, so an unplanned one must be better beyond doubt."""
    if book.promise[slot] > 0 or book.promise[victim] == 0:
        return True
    return requests_ahead(book, slot, density_of(book, victim) / book.pays[slot], 2.0) > 0


def offer(book: Book, slot: int, insist: bool) -> bool:
    """Keep the item if it earns more than what must go. `EVICTED` slots then follow the held ones in `order`."""
    takes, before, earns = book.takes[slot], book.state[HELD], density_of(book, slot)
    book.state[EVICTED] = 0
    if takes > book.state[CAPACITY] or (takes > book.state[ROOM] and earns < floor_of(book) and not insist):
        return False
    earns *= takes
    while takes > book.state[ROOM]:
        victim = weakest(book)
        earns -= density_of(book, victim) * min(book.takes[victim], takes - book.state[ROOM])
        if not (insist or (earns >= 0 and may_displace(book, slot, victim))):
            book.state[VICTIM] = victim
            while book.state[HELD] < before:
                hold(book, book.order[book.state[HELD]])
            return False
        release(book, victim)
    book.state[EVICTED] = before - book.state[HELD]
    for place in range(book.state[HELD], before):
        end_trial(book, book.order[place])
    move(book, slot, before)  # so that holding it does not part the evicted ones
    hold(book, slot)
    book.recent[book.state[ADMISSIONS] % RECENT_ADMISSIONS] = slot
    book.state[ADMISSIONS] += 1
    return True


#: What compiled code calls: for every request, and now and then.
COMMON_RULES = (
    hear,
    bid,
    record_of,
    trim,
    discount,
    end_trial,
    price_level,
    density_of,
    look_for_a_weaker_victim,
    floor_of,
    least_rate,
)
RARE_RULES = (promise, fetch_ahead, weakest, may_displace, offer)
