"""The yardstick: a grpc.aio server whose handlers do nothing, on the service's event loop."""

import grpc
import uvloop

from allocator.v1 import router_service_pb2 as pb
from allocator.v1 import router_service_pb2_grpc as pb_grpc


class Empty(pb_grpc.RouterServiceServicer):
    async def Assign(self, request: pb.AssignRequest, context: object) -> pb.AssignResponse:  # noqa: N802
        return pb.AssignResponse()


async def main() -> None:
    server = grpc.aio.server()
    pb_grpc.add_RouterServiceServicer_to_server(Empty(), server)
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    print(f'{{"event": "serving", "grpc": "127.0.0.1:{port}"}}', flush=True)
    await server.wait_for_termination()


if __name__ == "__main__":
    uvloop.run(main())
