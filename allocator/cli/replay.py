"""`allocator replay`."""

import secrets
from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated

import typer

from allocator.cli import remote
from allocator.cli.output import note
from allocator.cli.site_options import SiteOptions, with_site_options
from allocator.cli.site_report import print_run, run_site
from allocator.cli.site_server import Host, ServerBackend, temporary_server
from allocator.errors import AllocatorError, InvalidInput

if TYPE_CHECKING:
    from allocator.engine.settings import Program

# Unlike other commands this one ignores ALLOCATOR_SERVER: it sends a heavy synthetic load.
Address = Annotated[
    str | None,
    typer.Option(
        "--server",
        metavar="HOST:PORT",
        help="Use this server, with a new program. Unset: a temporary server.",
        rich_help_panel="Server",
    ),
]


def register(app: typer.Typer) -> None:
    app.command()(replay)


@with_site_options
def replay(
    options: SiteOptions,
    address: Address = None,
    use_tls: remote.UseTls = False,
    tls_ca: remote.TlsCa = None,
    client_cert: remote.ClientCert = None,
    client_key: remote.ClientKey = None,
) -> None:
    """Send a file's rows as candidates, and synthetic visitors, through a real server."""
    from allocator.simulation.site import Site
    from allocator.simulation.truths import shuffled

    if address is not None and options.conversions_only:
        raise InvalidInput(
            "--conversions-only waits for outcome windows to end, and another server's clock "
            "cannot be hurried; leave out --server"
        )
    program, rows, traffic = options.load()
    program = _labelled(traffic.adapt(program, declare_supply=address is not None))
    with ExitStack() as stack:
        if address is None:
            host = stack.enter_context(temporary_server(virtual_time=True))
        else:
            host = Host(remote.Remote(address, use_tls, tls_ca, client_cert, client_key))
            stack.enter_context(host.remote.channel)
        backend = ServerBackend(host, program)
        if address is not None:
            note(f"note: sending synthetic traffic to the new program {program.program_id}")
            stack.callback(_archive, host.remote, program.program_id)
        site = Site(program, shuffled(rows, options.seed), traffic, backend, options.seed)
        run_site(site, options)
    print_run(site, "server", options)


def _labelled(program: "Program") -> "Program":
    """Synthetic visitors must never reach a program that real ones use."""
    name = "-".join(filter(None, ["replay", program.program_id[:48], secrets.token_hex(4)]))
    description = "Synthetic traffic from `allocator replay`"
    return program.parse(program.to_dict() | {"program_id": name, "description": description})


def _archive(server: remote.Remote, program_id: str) -> None:
    try:
        server.call("ArchiveProgram", program_id=program_id)
    except AllocatorError as error:
        note(f"note: could not archive {program_id}: {error}")
