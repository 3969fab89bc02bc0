"""Keys, roles and TLS over gRPC."""

import queue
import ssl
from contextlib import closing

import grpc
import httpx
import pytest

from allocator.errors import FailedPrecondition, InvalidInput
from allocator.server import ServerSettings, background_server
from allocator.service import access
from allocator.store import keys
from allocator.store.schema import open_database
from allocator.v1.program_service_pb2 import ListProgramsRequest
from tests.certificates import write_certificates
from tests.harness import METHODS, SEARCH, Api, Server, refused

ALLOWED = {
    "router": {"Assign", "BatchAssign", "ReportOutcome", "BatchReportOutcomes", "Track"},
    "team": {
        *("GetProgram", "ListPrograms", "GetThresholds", "GetAbTestResults", "PlanProgram"),
        *("FitPrior", "SubmitCandidates", "GetCandidate", "ListCandidates", "WithdrawCandidate"),
        *("ReprioritiseCandidate", "ConfirmCandidate", "ListDecisions", "WatchDecisions"),
        *("GetGain", "CreatePreview"),
    },
    "admin": set(METHODS),
}


def codes(server, key, program_id="absent"):
    """Every method's status, for a request that names the program and little else."""
    found = {}
    with closing(Api(server.address, key)) as api:
        for name, method in METHODS.items():
            fields = {"program_id": program_id, "program": {"program_id": program_id}}
            fields["program"]["search"] = SEARCH | {"horizon": 1}
            fields = {k: v for k, v in fields.items() if k in method.input_type.fields_by_name}
            try:
                reply = api.send(name, **fields)
                found[name] = reply.code().name if method.server_streaming else "OK"
            except grpc.RpcError as error:
                found[name] = error.code().name
    return found


def allowed(statuses):
    assert not {"UNAUTHENTICATED", "INTERNAL"} & set(statuses.values())
    return {name for name, code in statuses.items() if code != "PERMISSION_DENIED"}


def test_every_method_is_denied_unless_the_role_is_listed(server, monkeypatch):
    secrets = {role: server.create_key(role, role) for role in ALLOWED}
    assert set(codes(server, None).values()) == {"UNAUTHENTICATED"}
    for role, methods in ALLOWED.items():
        assert allowed(codes(server, secrets[role])) == methods
    monkeypatch.setattr(access, "PERMISSIONS", {})
    assert allowed(codes(server, secrets["admin"])) == set()


def test_a_public_key_only_assigns_and_reports_in_its_programs(server):
    server.create()
    key = server.create_key("page", "public", ["absent", "p"])
    assert allowed(codes(server, key)) == ALLOWED["router"]
    # An event names no program, and reaches only those that the key covers.
    assert allowed(codes(server, key, "other")) == {"Track"}
    with closing(Api(server.address, key)) as api, refused("PERMISSION_DENIED"):
        api.send("BatchReportOutcomes", program_id="p", validate_only=True)
    with pytest.raises(InvalidInput, match="--program"):
        server.create_key("everywhere", "public")


def test_a_key_over_its_rate_is_refused_and_no_other_is(server):
    server.create()
    slow, other = (server.create_key(name, "public", ["p"], rate=1) for name in ("slow", "other"))
    with closing(Api(server.address, slow)) as api:
        assert len(api.assign_all([f"v{n}" for n in range(100)])) == 100
        for call in (lambda: api.assign("v"), lambda: api.report("v", 1)):
            with refused("RESOURCE_EXHAUSTED", "rate of 1 "):
                call()
    with closing(Api(server.address, other)) as api:
        api.assign("v")


def test_a_role_from_a_newer_release_locks_the_server_and_spoils_no_other_key(api, cli):
    with closing(open_database(api.database_url)) as database, database.write() as connection:
        newer = keys.create(connection, "newer", keys.Role.ADMIN, (), 1)
        connection.exec_driver_sql("UPDATE api_keys SET role = 'auditor'")
    api.maintain()
    for key in (None, newer):
        with closing(Api(api.address, key)) as caller, refused("UNAUTHENTICATED"):
            caller.send("ListPrograms")
    with closing(Api(api.address, api.create_key("admin", "admin"))) as admin:
        admin.send("ListPrograms")
    assert "auditor" in cli("keys", "list", "--database", api.database_url).stdout


def test_a_stranger_is_refused_before_their_request_is_read(server):
    server.create_key("admin", "admin")
    unsent = queue.SimpleQueue()
    assign = server.channel.stream_unary("/allocator.v1.RouterService/Assign")
    with refused("UNAUTHENTICATED"):
        assign(iter(unsent.get, None), timeout=10)
    unsent.put(None)


def test_a_key_can_be_limited_to_programs(server):
    server.create("mine")
    server.create("theirs")
    key = server.create_key("limited", "admin", ["mine", "absent"])
    assert allowed(codes(server, key)) == set(METHODS)
    assert allowed(codes(server, key, "theirs")) == {"ListPrograms", "PlanProgram", "Track"}
    with closing(Api(server.address, key)) as api:
        assert [each.program_id for each in api.send("ListPrograms").programs] == ["mine"]
        with refused("PERMISSION_DENIED"):
            api.send("ListAuditEvents")


def test_revoking_the_last_key_ends_its_watch_and_opens_nothing(api):
    api.create(candidates=["a"])
    api.play("v", [0])
    with closing(Api(api.address, api.create_key("only", "admin"))) as admin:
        watch = admin.send("WatchDecisions", program_id="p")
        next(watch)
        with closing(open_database(api.database_url)) as database, database.write() as connection:
            keys.revoke(connection, "only", 1)
        with refused("UNAUTHENTICATED"):
            next(watch)
        with refused("UNAUTHENTICATED", "revoked"):
            admin.assign("v")
    api.restart()
    with refused("UNAUTHENTICATED"):
        api.assign("v")


@pytest.mark.parametrize("flag", ["listen", "http_listen"])
def test_an_open_address_needs_keys(sqlite_url, flag):
    settings = {"listen": "127.0.0.1:0", "http_listen": "off", flag: "0.0.0.0:0"}
    with (
        pytest.raises(FailedPrecondition, match="--allow-anonymous"),
        background_server(ServerSettings(database=sqlite_url, **settings)),
    ):
        pass


@pytest.mark.parametrize("mutual", [False, True])
def test_tls_covers_grpc_and_http(sqlite_url, tmp_path, mutual):
    (tmp_path / "other").mkdir()
    write_certificates(tmp_path / "other")
    tls, authority = write_certificates(tmp_path), tmp_path / "ca.pem"
    known, stranger = ((f / "client.pem", f / "client.key") for f in (tmp_path, tmp_path / "other"))

    def reaches(client):
        identity = [path.read_bytes() for path in reversed(client)]
        credentials = grpc.ssl_channel_credentials(authority.read_bytes(), *identity)
        with closing(Api(server.address, credentials=credentials)) as api:
            over_grpc = api.programs.ListPrograms.future(ListProgramsRequest()).exception() is None
        context = ssl.create_default_context(cafile=authority)
        if client:
            context.load_cert_chain(*client)
        try:
            over_http = httpx.get(f"{server.http_url}/readyz", verify=context).is_success
        except httpx.TransportError:
            over_http = False
        assert over_grpc == over_http
        return over_grpc

    with closing(Server(sqlite_url, tls_client_ca=authority if mutual else None, **tls)) as server:
        assert [reaches(known), reaches(stranger), reaches(())] == [True, not mutual, not mutual]
        with refused("UNAVAILABLE"):
            server.send("ListPrograms")
    with pytest.raises(InvalidInput, match="matches the certificate"):
        Server(sqlite_url, **tls | {"tls_key": known[1]})
