"""A RouterService that passes calls on to a real server, and can hold them."""

import threading
from concurrent.futures import ThreadPoolExecutor

import grpc

from allocator.v1 import router_service_pb2_grpc as rpc


class Relay(rpc.RouterServiceServicer):
    def __init__(self, upstream):
        self.batches = []
        """The visitor ids of each call, in order of arrival."""
        self.is_old = False
        """Whether to act as a server of release 1.0, which does not know `payloads_once`."""
        self.reply_bytes = 0
        self.arrived = threading.Semaphore(0)
        self.gate = threading.Event()
        self.gate.set()
        self._channel = grpc.insecure_channel(upstream)
        self._upstream = rpc.RouterServiceStub(self._channel)
        self._server = grpc.server(ThreadPoolExecutor(4))
        rpc.add_RouterServiceServicer_to_server(self, self._server)
        self.address = f"127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"
        self._server.start()

    def BatchAssign(self, request, context):  # noqa: N802
        request.payloads_once &= not self.is_old
        reply = self._pass_on(self._upstream.BatchAssign, request, request.visitor_ids, context)
        self.reply_bytes += reply.ByteSize()
        return reply

    def BatchReportOutcomes(self, request, context):  # noqa: N802
        visitor_ids = [outcome.visitor_id for outcome in request.outcomes]
        return self._pass_on(self._upstream.BatchReportOutcomes, request, visitor_ids, context)

    def close(self):
        self._server.stop(0).wait()
        self.gate.set()
        self._channel.close()

    def _pass_on(self, send, request, visitor_ids, context):
        self.batches.append(list(visitor_ids))
        self.arrived.release()
        self.gate.wait()
        try:
            return send(request)
        except grpc.RpcError as error:
            context.set_trailing_metadata(error.trailing_metadata())
            context.abort(error.code(), error.details())
