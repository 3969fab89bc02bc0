"""`allocator replay`."""

import secrets
from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated

import typer

from allocator.cli import remote
from allocator.cli.output import note, progress
from allocator.cli.site_autopilot import print_autopilot, run_autopilot, unattended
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
    if address is not None and program.metrics[0].accumulates:
        raise InvalidInput(
            "a count or a sum waits for outcome windows to end, and another server's clock cannot "
            "be hurried; leave out --server"
        )
    with progress("Solving"):
        program = _labelled(traffic.adapt(program, declare_supply=address is not None))
    if program.autopilot:
        # A server on its own clock would take the replay's pace for the site's.
        expected = {"expected_visitors": options.autopilot_visitors(traffic)} if address else {}
        program = unattended(program, **expected)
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
        if program.autopilot:
            flown = run_autopilot(program, rows, traffic, backend, options)
            print_autopilot(flown, backend.gain(), None, "server", options.as_json)
            return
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
