"""How many requests an item will earn at a station, learnt from what items like it earned there.

An item is in one *cell*: its kind, and its age in octaves of ticks since it was last asked for. A cell's rate is the
requests that its items got, over the ticks that they spent in it. Until there are enough, a guess stands in.
The cells that look best are partly the lucky ones, so all are discounted by how far the best have fallen short.
"""

from __future__ import annotations

import math

from cellcache._online.adaptive.book import (
    CLOCK,
    EARNED,
    EXPECTED,
    FLOOR,
    KNOWN,
    LATEST_TICKS,
    REVIEW_AT,
    REVIEWED_AT,
    TRUST,
    USED,
    WASTED,
    Book,
    drawn,
    roll,
)

_AGES, _COUNTS, _PACES = 28, 8, 3
#: The kinds. `_PLAN` stands for all planned items, and its "rate" is the share of their promises that is kept.
#: An item is passed over when another station takes the miss, and overheard when another has it already.
_UNASKED, _PLAN, _PASSED_OVER, _PASSED_AGAIN, _OVERHEARD = range(5)
_ASKED = _OVERHEARD + 1 + _PACES
CELLS = (_ASKED + _COUNTS * _PACES) * _AGES
_PROBES, _LATEST_OCTAVES = 2, 8
#: Evidence halves after so many ticks for each record.
_MEMORY = 8.0
#: How many requests it takes to shake the trust in a promise, or in the rates.
_BENEFIT_OF_DOUBT = 4.0
#: Heat fades so many times faster than the weakest held item is asked for, which then seldom gets so hot by chance.
_COOLING, _HOT = 4.0, 3.3


def octave(number: float) -> int:
    return min(int(math.log2(number + 1.0)), _AGES - 1)


def pace_of(book: Book, slot: int) -> int:
    """How quickly this request follows the last: 0 is slowly, and 2 is in a burst."""
    gap, known = book.state[CLOCK] - book.asked_at[slot], book.state[KNOWN] + 256
    return 0 if book.kind[slot] == _UNASKED or 16 * gap > known else 1 if 256 * gap > known else 2


def kind_once_asked(book: Book, slot: int) -> int:
    count: int = book.count[slot]
    return _ASKED + _PACES * (count if count < 3 else min(octave(1.0 * count) + 1, _COUNTS - 1)) + pace_of(book, slot)


def request_cell(book: Book, slot: int) -> int:
    cell: int = book.kind[slot] * _AGES + octave(max(0.0, book.state[CLOCK] - book.asked_at[slot] - 1.0))
    return cell


def plan_cell(book: Book, slot: int) -> int:
    """A planned item's age is counted in the requests that it should have had."""
    return _PLAN * _AGES + octave(4 * book.promise[slot] * (book.state[CLOCK] - book.asked_at[slot]))


def rate_of(book: Book, slot: int) -> float:
    """Requests a tick."""
    rate: float = book.rates[request_cell(book, slot)] * book.levels[TRUST]
    if book.promise[slot] > 0:
        rate = max(rate, book.promise[slot] * book.rates[plan_cell(book, slot)])
    return rate


def promised_rate(book: Book, slot: int) -> float:
    rate: float = book.promise[slot] * book.rates[plan_cell(book, slot)]
    return rate


def rate_once_asked(book: Book, slot: int) -> float:
    """The slot is negative for an item without a record."""
    rate: float = book.rates[(_ASKED if slot < 0 else kind_once_asked(book, slot)) * _AGES] * book.levels[TRUST]
    if slot >= 0:
        rate = max(rate, book.promise[slot] * book.rates[_PLAN * _AGES])
    return rate


def requests_ahead(book: Book, slot: int, least_rate: float, errors: float) -> float:
    """What an item that was just asked for will earn above this rate, less so many standard errors.

    Only what was seen counts, and no guess.
    """
    first, total, variance, most = book.kind[slot] * _AGES, 0.0, 0.0, 0.0
    for age in range(octave(book.state[CLOCK] + 64.0)):
        rate, seen = book.rates[first + age] * book.levels[TRUST], book.requests[first + age]
        if rate <= least_rate:
            break
        if seen > 0.5:
            total += (rate - least_rate) * (1 << age)
            variance += (rate * (1 << age)) ** 2 / seen
            most = max(most, total - errors * math.sqrt(variance))
    return most


def is_sudden_hit(book: Book, slot: int) -> bool:
    """Of an item that was just asked for: its last requests came too fast for one that is not worth keeping."""
    return bool(book.heat[slot] > _HOT)


def count_request(book: Book, slot: int, passed_over: bool) -> None:
    cell = plan_cell(book, slot) if book.promise[slot] > 0 else request_cell(book, slot)
    book.requests[cell] += 1
    book.overheard[slot] = 0
    book.levels[USED], book.on_trial[slot] = book.levels[USED] + book.on_trial[slot], 0
    book.levels[EARNED] += book.promise[slot] == 0 and book.rates[cell] * book.pays[slot] > book.levels[FLOOR]
    cooling = _COOLING * book.levels[FLOOR] / book.pays[slot] * (book.state[CLOCK] - book.asked_at[slot])
    book.heat[slot] = 1 + book.heat[slot] * math.exp(-cooling)
    book.kind[slot] = _PASSED_OVER + (book.kind[slot] != _UNASKED) if passed_over else kind_once_asked(book, slot)
    book.count[slot], book.asked_at[slot] = min(book.count[slot] + 1, 2**30), book.state[CLOCK]


def overhear(book: Book, slot: int) -> None:
    book.overheard[slot] = min(book.overheard[slot] + 1, 2**30)
    book.kind[slot] = _OVERHEARD + (book.kind[slot] != _UNASKED) + pace_of(book, slot)
    if book.promise[slot] == 0:
        book.asked_at[slot] = book.state[CLOCK]


def vouch_for(book: Book, slot: int) -> None:
    """An item of which nothing is known but that it was worth keeping counts as asked for twice."""
    book.kind[slot], book.count[slot] = _ASKED + _PACES, 2


def expose(book: Book, slot: int, ticks: float) -> None:
    """Unplanned items like this one have spent so many ticks in its cell."""
    cell = request_cell(book, slot)
    book.exposure[cell] += ticks
    if book.rates[cell] * book.pays[slot] > book.levels[FLOOR]:
        book.levels[EXPECTED] += ticks * book.rates[cell]


def tick(book: Book, slot: int) -> None:
    """After a request for this item. A few records stand for all, so a tick costs the same in a cache of any size."""
    book.latest[book.state[CLOCK] % LATEST_TICKS] = slot
    book.state[CLOCK] += 1
    now, weight = book.state[CLOCK], book.state[KNOWN] / _PROBES
    for _ in range(_PROBES):
        probe = drawn(book, 0, book.state[KNOWN])
        if book.promise[probe] > 0:
            book.exposure[plan_cell(book, probe)] += weight * book.promise[probe]
        elif now - book.asked_at[probe] >= LATEST_TICKS:
            expose(book, probe, weight)
    # The youngest items are too few for those probes to find.
    width = 1 << roll(book, _LATEST_OCTAVES)
    then = now - (width + roll(book, width))
    probe = book.latest[then % LATEST_TICKS]
    if book.asked_at[probe] == then and book.promise[probe] == 0 and book.place[probe] < book.state[KNOWN]:
        expose(book, probe, 1.0 * _LATEST_OCTAVES * width)
    if now >= book.state[REVIEW_AT]:
        review(book)


def review(book: Book) -> None:
    """Let old evidence fade, and work out the rates anew."""
    now, known = book.state[CLOCK], book.state[KNOWN] + 256
    fading = 0.5 ** ((now - book.state[REVIEWED_AT]) / (_MEMORY * known))
    book.state[REVIEWED_AT], book.state[REVIEW_AT] = now, now + 8 + min(now // 8, known // 2)
    for evidence in (EARNED, EXPECTED, USED, WASTED):
        book.levels[evidence] *= fading
    kept = (book.levels[EARNED] + _BENEFIT_OF_DOUBT) / (book.levels[EXPECTED] + _BENEFIT_OF_DOUBT)
    book.levels[TRUST] = min(1.0, kept)
    for kind in range(_PLAN, CELLS // _AGES):
        hits = ticks = 0.0
        for age in range(min(octave(now + 64.0) + 1, _AGES - 1), -1, -1):
            cell, width = kind * _AGES + age, 1.0 * (1 << age)
            book.requests[cell] *= fading
            book.exposure[cell] *= fading
            if kind == _PLAN:
                doubt = _BENEFIT_OF_DOUBT * (1 + width / 16)
                book.rates[cell] = (book.requests[cell] + _BENEFIT_OF_DOUBT) / (book.exposure[cell] + doubt)
                continue
            guess = guessed_rate(kind, width, known)
            weight = min(1 / guess, 50 * width)
            rate = (book.requests[cell] + guess * weight) / (book.exposure[cell] + weight)
            # Keep an item through an age with few requests if more come at a later age, as they do in a loop.
            stays = 1 / (1 + rate * width)
            later = stays if hits > rate * ticks else 0.0
            hits, ticks = rate * width * stays + later * hits, width * stays + later * ticks
            book.rates[cell] = hits / ticks


def guessed_rate(kind: int, age: float, known: int) -> float:
    """It grows with the count and the pace, and falls with the age."""
    if kind < _ASKED:
        count, pace = 0.1, max(0, kind - _OVERHEARD - 1)
    else:
        step, pace = divmod(kind - _ASKED, _PACES)
        count = step + 1.0 if step < 3 else 1.5 * 2.0 ** (step - 1)
    return 0.1 * count / (age + 0.25 * known / (1 << 2 * pace))


#: What compiled code calls: for every request, and now and then.
COMMON_RULES = (
    octave,
    pace_of,
    kind_once_asked,
    request_cell,
    plan_cell,
    rate_of,
    promised_rate,
    rate_once_asked,
    requests_ahead,
    count_request,
    is_sudden_hit,
    overhear,
    expose,
    tick,
)
RARE_RULES = (review, guessed_rate)
