"""One certificate for both gRPC and HTTP."""

import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import grpc

from allocator.errors import InvalidInput
from allocator.server.settings import ServerSettings


@dataclass(frozen=True, slots=True)
class Tls:
    cert: Path
    key: Path
    client_ca: Path | None

    @classmethod
    def of(cls, settings: ServerSettings) -> Self | None:
        """The files are tried here, since gRPC would blame the port for a bad one."""
        cert, key, client_ca = settings.tls_cert, settings.tls_key, settings.tls_client_ca
        if not (cert or key or client_ca):
            return None
        if not (cert and key):
            raise InvalidInput("TLS needs both --tls-cert and --tls-key")
        context, files = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), f"{cert} with {key}"
        try:
            context.load_cert_chain(cert, key, password="")
            if client_ca:
                files = str(client_ca)
                context.load_verify_locations(client_ca)
        except OSError as error:
            raise InvalidInput(
                f"cannot use {files} for TLS ({error.strerror}); it takes PEM files, and an "
                "unencrypted key that matches the certificate"
            ) from None
        return cls(cert, key, client_ca)

    def grpc_credentials(self) -> grpc.ServerCredentials:
        return grpc.ssl_server_credentials(
            [(self.key.read_bytes(), self.cert.read_bytes())],
            self.client_ca.read_bytes() if self.client_ca else None,
            require_client_auth=self.client_ca is not None,
        )

    def uvicorn_options(self) -> dict[str, Any]:
        options: dict[str, Any] = {"ssl_certfile": self.cert, "ssl_keyfile": self.key}
        if self.client_ca:
            options |= {"ssl_ca_certs": str(self.client_ca), "ssl_cert_reqs": ssl.CERT_REQUIRED}
        return options
