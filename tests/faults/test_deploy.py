"""The Kubernetes manifests and the alert rules, as far as they can be checked without a cluster."""

import re
import subprocess
from pathlib import Path

import httpx
import kubernetes_validate
import yaml

from allocator.server import ServerSettings, lifecycle
from tests.daemons import program

DEPLOY = Path(__file__).parents[2] / "deploy"

_ASSIGNED = 'allocator_assignments_total{program="p",reason="%s"}'
_OUTCOMES = 'allocator_outcomes_total{program="p",result="%s"}'
_CALLS = 'allocator_calls_total{instance="a",method="assign",status="%s"}'
_STILL, _RISING = "0+0x90", "0+100x90"
HEALTHY = {
    'up{job="allocator",instance="a"}': "1+0x90",
    'allocator_ready{instance="a"}': "1+0x90",
    'allocator_waiting_items{instance="a"}': "50+0x90",
    'allocator_failing_webhooks{instance="a"}': _STILL,
    _CALLS % "OK": _RISING,
    _ASSIGNED % "candidate": _RISING,
    _ASSIGNED % "queue_empty": _STILL,
    _OUTCOMES % "recorded": _RISING,
    _OUTCOMES % "late": "0+1x90",
    _OUTCOMES % "conflict": "0+1x90",
    **{_CALLS % status: _STILL for status in ("INTERNAL", "UNAVAILABLE", "RESOURCE_EXHAUSTED")},
}
FAULTS = [
    ("Down", {'up{job="allocator",instance="a"}': _STILL}),
    ("NotReady", {'allocator_ready{instance="a"}': _STILL}),
    ("InternalErrors", {_CALLS % "INTERNAL": "0+0x85 1+0x4"}),
    ("Unavailable", {_CALLS % "UNAVAILABLE": _RISING}),
    ("Overloaded", {_CALLS % "RESOURCE_EXHAUSTED": _RISING}),
    ("Overloaded", {'allocator_waiting_items{instance="a"}': "9000+0x90"}),
    ("NoOutcomes", {_OUTCOMES % result: _STILL for result in ("recorded", "late", "conflict")}),
    ("LateOutcomes", {_OUTCOMES % "late": "0+10x90"}),
    ("ConflictingOutcomes", {_OUTCOMES % "conflict": "0+10x90"}),
    ("QueueEmpty", {_ASSIGNED % "queue_empty": _RISING}),
    ("WebhookFailing", {'allocator_failing_webhooks{instance="a"}': "1+0x90"}),
]


def test_each_alert_fires_on_its_fault_alone(tmp_path):
    def case(changed, *firing):
        series = [{"series": name, "values": each} for name, each in (HEALTHY | changed).items()]
        samples = [{"labels": f'{{alertname="Allocator{name}"}}', "value": 1} for name in firing]
        query = 'count by (alertname) (ALERTS{alertstate="firing"})'
        check = {"expr": query, "eval_time": "90m", "exp_samples": samples}
        return {"interval": "1m", "input_series": series, "promql_expr_test": [check]}

    rules = DEPLOY / "alerts.yml"
    assert set(re.findall(r"alert: Allocator(\w+)", rules.read_text())) == dict(FAULTS).keys()
    cases = [case({}), *(case(changed, name) for name, changed in FAULTS)]
    (tmp_path / "cases.yml").write_text(yaml.dump({"rule_files": [str(rules)], "tests": cases}))
    subprocess.run([program("promtool"), "test", "rules", tmp_path / "cases.yml"], check=True)


def test_the_alerts_name_series_and_labels_that_a_new_server_has(server):
    server.create()
    server.submit(["a"])
    lines = httpx.get(f"{server.http_url}/metrics", trust_env=False).text.splitlines()
    for name, labels in re.findall(
        r"(allocator_\w+)(\{.*?})?", (DEPLOY / "alerts.yml").read_text()
    ):
        series = "".join(line for line in lines if re.match(name + "[{ ]", line))
        assert series, name
        for label, values in re.findall(r'(\w+)[!=~]+"(.*?)"', labels):
            assert all(f'{label}="{value}"' in series for value in values.split("|")), labels


def test_the_manifests_are_valid_and_agree_with_the_server(server, monkeypatch):
    documents = list(yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text()))
    for document in documents:
        kubernetes_validate.validate(document, "1.35", strict=True)
    pod = documents[0]["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    for variable in container["env"]:
        monkeypatch.setenv(variable["name"], variable.get("value", "from the secret"))
    settings = ServerSettings()
    assert settings.database == "from the secret"
    assert (
        0 < settings.drain_seconds < pod["terminationGracePeriodSeconds"] - lifecycle._EXIT_SECONDS
    )

    exposed = re.search("EXPOSE (.*)", (DEPLOY.parent / "Dockerfile").read_text())[1].split()
    assert [str(port["containerPort"]) for port in container["ports"]] == exposed
    server.create_key("admin", "admin")
    probes = [container[f"{kind}Probe"]["httpGet"] for kind in ("startup", "liveness", "readiness")]
    replies = [httpx.get(server.http_url + each["path"], trust_env=False) for each in probes]
    assert [reply.text for reply in replies] == ["alive", "alive", "ready"]
