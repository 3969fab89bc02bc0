"""`allocator serve`."""

from pathlib import Path
from typing import Annotated

import typer


def register(app: typer.Typer) -> None:
    app.command()(serve)


def serve(
    listen: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="For gRPC.", show_default="127.0.0.1:50051"),
    ] = None,
    http_listen: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help='For the dashboard, OpenFeature and metrics, or "off".',
            show_default="127.0.0.1:8080 if free",
        ),
    ] = None,
    http_prefix: Annotated[
        str | None,
        typer.Option(metavar="/PATH", help="The path under which a proxy shows the HTTP address."),
    ] = None,
    http_keep_alive_seconds: Annotated[
        int | None,
        typer.Option(help="How long an idle HTTP connection stays open.", show_default="75"),
    ] = None,
    drain_seconds: Annotated[
        float | None,
        typer.Option(help="After SIGTERM, how long to answer while not ready.", show_default="0"),
    ] = None,
    database: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            help="sqlite:///FILE, or postgresql://... for several servers.",
            show_default="sqlite:///allocator.db",
        ),
    ] = None,
    grace_seconds: Annotated[
        float | None,
        typer.Option(help="After an outage, how long routers get to report.", show_default="60"),
    ] = None,
    retention_days: Annotated[
        float | None,
        typer.Option(help="Prune ended runs' assignments at this age.", show_default="never"),
    ] = None,
    tls_cert: Annotated[Path | None, typer.Option(help="A PEM certificate chain.")] = None,
    tls_key: Annotated[Path | None, typer.Option(help="Its private key.")] = None,
    tls_client_ca: Annotated[
        Path | None, typer.Option(help="Require client certificates signed by this authority.")
    ] = None,
    allow_anonymous: Annotated[
        bool, typer.Option("--allow-anonymous", help="Listen beyond loopback without API keys.")
    ] = False,
    allow_origin: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ORIGIN",
            help="Let this site's pages assign and report, as in https://shop.example. Repeatable.",
        ),
    ] = None,
    allow_webhook_network: Annotated[
        list[str] | None,
        typer.Option(
            metavar="CIDR",
            help="Let webhooks reach this private network, as in 10.1.0.0/16. Repeatable.",
        ),
    ] = None,
) -> None:
    """Run the service until SIGTERM.

    Each option can come from the environment instead: --tls-cert from ALLOCATOR_TLS_CERT.
    """
    from allocator import server

    settings = server.ServerSettings.from_flags(
        listen=listen,
        http_listen=http_listen,
        http_prefix=http_prefix,
        http_keep_alive_seconds=http_keep_alive_seconds,
        drain_seconds=drain_seconds,
        database=database,
        grace_seconds=grace_seconds,
        retention_days=retention_days,
        tls_cert=tls_cert,
        tls_key=tls_key,
        tls_client_ca=tls_client_ca,
        allow_anonymous=allow_anonymous or None,
        allow_origin=allow_origin or None,
        allow_webhook_network=allow_webhook_network or None,
    )
    server.serve(settings)
