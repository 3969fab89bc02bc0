"""One server process: the service, with gRPC and HTTP in front of it."""

from allocator.server.lifecycle import RunningServer, background_server, serve
from allocator.server.settings import ServerSettings

__all__ = ["RunningServer", "ServerSettings", "background_server", "serve"]
