"""The commands that need the operator's token."""

import time
from collections.abc import Callable
from typing import Annotated

import typer

from cellcache_cli._ctl.connection import Session
from cellcache_cli._ctl.watching import fields_of
from cellcache_cli._options import Inputs, Seed, Stations
from cellcache_cli._output import Failure, note, print_json

PlanId = Annotated[str, typer.Argument(help="As `ctl plans` lists it.")]
_JOBS = {
    "pin": "Have every station hold an item.",
    "unpin": "Undo a pin.",
    "ban": "Have no station hold an item.",
    "unban": "Undo a ban.",
    "purge": "Drop every copy of an item, so that it is fetched afresh.",
    "drain": "Empty a station, and have its neighbours cover for it.",
    "undrain": "Put a station back in service.",
}
_ATTEMPTS = 5


def _changed(session: Session, what: str, epoch: int) -> None:
    return print_json({"epoch": epoch}) if session.as_json else print(f"{what}, as epoch {epoch}.")


def load(
    stations: Stations,
    inputs: Inputs,
    session: Session,
    if_empty: Annotated[bool, typer.Option("--if-empty", help="Leave a network that is already set.")] = False,
) -> None:
    """Set both the network and the demand."""
    demand, found = inputs.read_demand(), inputs.read_network(stations)
    with session.client() as client:
        if if_empty and (status := client.status()).state != "empty":
            return _changed(session, "The network that is there stays", status.epoch)
        # Capacities in bytes need sizes, so whichever of the two does not depend on the other goes first.
        if demand.sizes is None:
            client.set_network(found)
        epoch = client.set_demand(demand)
        return _changed(
            session, f"Loaded {len(found):,} stations", epoch if demand.sizes is None else client.set_network(found)
        )


def network(stations: Stations, inputs: Inputs, session: Session) -> None:
    """Replace the stations."""
    found = inputs.read_network(stations)
    with session.client() as client:
        _changed(session, f"Loaded {len(found):,} stations", client.set_network(found))


def demand(inputs: Inputs, session: Session) -> None:
    """Replace the demand, from --demand FILE or --zipf and --items."""
    if (inputs.demand, inputs.zipf, inputs.items) == (None, None, None):
        raise typer.BadParameter("give --demand FILE, or --zipf and --items")
    found = inputs.read_demand()
    with session.client() as client:
        _changed(session, f"Loaded {len(found):,} items", client.set_demand(found))


def policy(
    session: Session,
    changes: Annotated[list[str] | None, typer.Argument(help="As in algorithm=gibbs learn=true.")] = None,
    restart: Annotated[bool, typer.Option("--restart", help="Begin again from most-popular.")] = False,
) -> None:
    """Show the policy, or change some of its fields."""
    from cellcache_services import ApiError
    from cellcache_services._wire.policy import checked_policy

    with session.client() as client:
        if not (changes or restart):
            return session.show(current := client.policy(), unknown_reach=current.unknown_reach)
        attempts_left = _ATTEMPTS
        while True:
            epoch, attempts_left = client.status().epoch, attempts_left - 1
            changed = checked_policy(**dict(client.policy()) | fields_of(changes))
            try:
                epoch = client.set_policy(changed, restart=restart, if_epoch=epoch)
            except ApiError as error:
                if error.status != 412 or not attempts_left:  # a network that learns changes by itself
                    raise
            else:
                return _changed(session, f"The policy is {changed.algorithm}", epoch)


def keys(
    session: Session,
    ignore: Annotated[list[str] | None, typer.Option(help="A query parameter to leave out, as in 'utm_*'.")] = None,
    check: Annotated[list[str] | None, typer.Option(help="The same, but the origin must accept each request.")] = None,
    sort: Annotated[bool, typer.Option("--sort", help="The parameters' order makes no difference.")] = False,
    drop_cookies: Annotated[bool, typer.Option("--drop-cookies", help="Nor do cookies.")] = False,
    clear: Annotated[bool, typer.Option("--clear", help="Begin from no rules.")] = False,
) -> None:
    """Show what makes two requests the same item, or add to those rules."""
    from cellcache_services import Keys

    with session.client() as client:
        if not (ignore or check or sort or drop_cookies or clear):
            return session.show(client.key_rules())
        epoch, old = client.status().epoch, Keys() if clear else client.key_rules()
        new = Keys(
            ignore=tuple(dict.fromkeys([*old.ignore, *(ignore or ())])),
            check=tuple(dict.fromkeys([*old.check, *(check or ())])),
            sort=old.sort or sort,
            drop_cookies=old.drop_cookies or drop_cookies,
        )
        return _changed(session, "The key rules are set", client.set_key_rules(new, if_epoch=epoch))


def plan(
    session: Session,
    algorithm: str = "anneal",
    time_limit: Annotated[float | None, typer.Option(help="Seconds.")] = None,
    move_budget: Annotated[str | None, typer.Option(help="The most to fetch: items, or a size like 2TB.")] = None,
    move_price: Annotated[float | None, typer.Option(help="What one item, or byte, fetched must earn.")] = None,
    seed: Seed = 0,
    apply: Annotated[bool, typer.Option("--apply", help="Roll it out when it is done.")] = False,
    wait: Annotated[bool, typer.Option(help="Wait for the result.")] = True,
) -> None:
    """Compute a placement on the coordinator, and show its gain and churn."""
    from cellcache._units import capacity_of

    moves = {"move_budget": None if move_budget is None else capacity_of(move_budget)[0], "move_price": move_price}
    with session.client() as client:
        job = client.start_plan(algorithm=algorithm, time_limit=time_limit, seed=seed, apply=apply, **moves)
        note(f"Plan {job.id} is running.")
        session.show(job := client.wait_for_plan(job.id) if wait else job)
    if job.state in ("failed", "cancelled"):
        raise Failure(f"the plan {job.state}: {job.error or 'by someone else'}")


def apply(id: PlanId, session: Session) -> None:
    """Roll a finished plan out."""
    with session.client() as client:
        session.show(client.apply_plan(id))


def cancel(id: PlanId, session: Session) -> None:
    """Stop a running plan."""
    with session.client() as client:
        session.show(client.cancel_plan(id))


def _job_command(action: str) -> Callable[..., None]:
    def command(
        target: Annotated[str, typer.Argument(metavar="STATION" if action.endswith("drain") else "ITEM")],
        session: Session,
        wait: Annotated[float, typer.Option(min=0, help="Seconds to wait for every station; then exit with 1.")] = 0,
    ) -> None:
        with session.client() as client:
            job, deadline = client.start_job(action, target), time.monotonic() + wait
            while job.state == "running" and time.monotonic() < deadline:
                time.sleep(0.2)
                job = client.job(job.id)
        session.show(job)
        if wait and job.state != "done":
            raise Failure(f"the job is {job.state}, with {job.done} of {job.total} stations done")

    command.__name__, command.__doc__ = action, _JOBS[action]
    return command


COMMANDS = (load, network, demand, policy, keys, plan, apply, cancel, *map(_job_command, _JOBS))
