"""`allocator keys`."""

from typing import Annotated

import typer

from allocator import limits
from allocator.cli.local import DatabaseUrl, audit_locally, now_ms, opened
from allocator.cli.output import JsonFlag, note, print_json, print_line, print_table
from allocator.errors import InvalidInput

# The audit trail's names for callers without a key.
_RESERVED_NAMES = ("anonymous", "service")


def register(app: typer.Typer) -> None:
    group = typer.Typer(help="Create, list and revoke API keys.", no_args_is_help=True)
    group.command()(create)
    group.command("list")(list_keys)
    group.command()(revoke)
    app.add_typer(group, name="keys")


def create(
    name: Annotated[str, typer.Argument(help="What the audit trail calls the key's holder.")],
    role: Annotated[str, typer.Option(metavar="public|router|team|admin", help="What it may do.")],
    programs: Annotated[
        list[str] | None,
        typer.Option("--program", metavar="ID", help="Limit it to this program. Repeatable."),
    ] = None,
    rate: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=1_000_000_000,
            metavar="N",
            help="The most visitors and outcomes that each server takes from it in a second.",
            show_default=f"{limits.PUBLIC_RATE} for a public key, else no limit",
        ),
    ] = None,
    database: DatabaseUrl = None,
    as_json: JsonFlag = False,
) -> None:
    """Print a new key. From the first one on, the database's servers require keys."""
    from allocator.store import keys

    if role not in list(keys.Role):
        raise InvalidInput(f"--role is {role!r}, but must be public, router, team or admin")
    _check_name("the name", name)
    if name.lower() in _RESERVED_NAMES:
        raise InvalidInput(f"the audit trail reserves the name {name!r}; choose another")
    covered = sorted(set(programs or ()))
    for program_id in covered:
        _check_name("--program", program_id)

    with opened(database, create=True) as target, target.write() as connection:
        secret = keys.create(connection, name, keys.Role(role), covered, now_ms(), rate)
        scope = ", ".join(covered) or "every program"
        audit_locally(connection, "create_key", f"{name}: {role}, for {scope}")
    note(f"Created the {role} key {name} in {target}. Keep it now: it cannot be shown again.")
    if as_json:
        print_json({"name": name, "role": role, "programs": covered, "key": secret})
    else:
        print_line(secret)


def list_keys(database: DatabaseUrl = None, as_json: JsonFlag = False) -> None:
    """List keys, revoked ones included, without their secrets."""
    from allocator.engine.decisions import to_time
    from allocator.store import keys

    def stamp(time_ms: int | None) -> str | None:
        return None if time_ms is None else f"{to_time(time_ms):%Y-%m-%dT%H:%M:%SZ}"

    with opened(database) as source, source.read() as connection:
        found = keys.every(connection)
    if as_json:
        listed = [
            {
                "name": key.name,
                "role": key.role,
                "programs": sorted(key.programs),
                "rate": key.rate,
                "create_time": stamp(key.create_ms),
                "revoke_time": stamp(key.revoke_ms),
            }
            for key in found
        ]
        print_json({"keys": listed})
    elif found:
        print_table(
            ["name", "role", "programs", "rate", "created", "revoked"],
            [
                (
                    key.name,
                    key.role,
                    ", ".join(sorted(key.programs)) or "(all)",
                    f"{key.rate:,}/s" if key.rate else "",
                    stamp(key.create_ms),
                    stamp(key.revoke_ms) or "",
                )
                for key in found
            ],
        )
    else:
        print_line("There are no keys, so whoever reaches a server is an admin.")


def revoke(name: str, database: DatabaseUrl = None) -> None:
    """Revoke a key. Running servers refuse it within a second."""
    from allocator.store import keys

    _check_name("the name", name)
    with opened(database) as target, target.write() as connection:
        keys.revoke(connection, name, now_ms())
        audit_locally(connection, "revoke_key", name)
    print_line(f"Revoked {name}.")


def _check_name(what: str, name: str) -> None:
    from allocator.engine.settings import check_name

    try:
        check_name(name)
    except ValueError as error:
        raise InvalidInput(f"{what} is {name[:80]!r}, but {error}") from None
