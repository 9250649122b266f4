"""The Ray that a run starts for itself is closed to others, or does not start."""

import ipaddress
import json
from pathlib import Path

import psutil
import pytest
from faults import script

import sweep
from sweep.engine.ray import cluster

# Ray is imported first, so it has read the user's settings. The head is then asked by plain gRPC.
ASK_THE_HEAD = """
import json, os, time, grpc, ray
from sweep.engine.ray.cluster import local_ray

def ask(token):
    with grpc.insecure_channel(ray.get_runtime_context().gcs_address, [("grpc.enable_http_proxy", 0)]) as channel:
        call = channel.unary_unary("/ray.rpc.NodeInfoGcsService/GetClusterId")
        return call.future(b"", metadata=[("authorization", f"Bearer {token}")] if token else []).code().name

before = dict(os.environ)
with local_ray(1):
    token = ray.get(ray.remote(lambda: os.environ["RAY_AUTH_TOKEN"]).remote())
    with open("answers.json", "w") as answers:
        json.dump([ask(token), ask(None), ask(before.get("RAY_AUTH_TOKEN", "0" * 64))], answers)
    while not os.path.exists("go"):
        time.sleep(0.05)
assert all(os.environ.get(name) == value for name, value in before.items())
"""
OPEN = {"RAY_AUTH_MODE": "disabled", "RAY_AUTH_TOKEN": "known", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1"}
OF_ANOTHER_CLUSTER = {
    "RAY_AUTH_MODE": "k8s",
    "RAY_ENABLE_K8S_TOKEN_AUTH": "true",
    "RAY_AUTH_TOKEN_PATH": "missing",
    "RAY_REDIS_ADDRESS": "127.0.0.1:9",
    "RAY_ADDRESS": "127.0.0.1:9",
}


def is_loopback(host):
    address = ipaddress.ip_address(host)
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


@pytest.mark.parametrize("settings", [OPEN, pytest.param(OF_ANOTHER_CLUSTER, marks=pytest.mark.soak)])
def test_it_listens_only_on_loopback_and_needs_its_own_token(settings):
    answers = Path("answers.json")
    with script(ASK_THE_HEAD, settings) as driver:
        driver.until(lambda: answers.exists() and answers.read_text())
        family = driver.family()
        sockets = [own for own in psutil.net_connections() if own.pid in family]
        Path("go").touch()
        driver.ends_with(0)
    assert json.loads(answers.read_text()) == ["OK", "UNAUTHENTICATED", "UNAUTHENTICATED"]
    listeners = " ".join(family[own.pid] for own in sockets if own.status == psutil.CONN_LISTEN)
    assert "gcs_server" in listeners and "raylet" in listeners
    assert not [(own, family[own.pid]) for own in sockets if not is_loopback(own.laddr.ip)]


@pytest.mark.parametrize(
    "name",
    [
        "ray._private.ray_constants.ENABLE_RAY_CLUSTER",
        "ray._private.node.Node.start_api_server",
        "ray._private.utils.get_dashboard_dependency_error",
        "ray._raylet.AuthenticationTokenLoader",
        "ray._raylet.Config",
    ],
)
def test_a_ray_without_a_name_that_keeps_it_private_is_not_started(monkeypatch, name):
    monkeypatch.delattr(name)
    monkeypatch.setattr("ray.init", lambda **_: pytest.fail("Ray was started"))
    with pytest.raises(sweep.InputError, match=rf"^Ray [\d.]+ lacks {name}.*Install Ray"), cluster.local_ray(1):
        pass


def test_a_ray_without_a_name_that_only_saves_time_is_started(monkeypatch):
    started = []
    monkeypatch.delattr("ray._private.node.Node.start_log_monitor")
    monkeypatch.setattr("ray.init", lambda **options: started.append(options["address"]))
    with cluster.local_ray(1):
        assert started == ["local"]
