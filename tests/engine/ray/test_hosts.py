"""A cluster on separate hosts: network namespaces on one switch, with no route to anywhere else."""

import os
import secrets
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
from faults import WITH_TRAJECTORIES, Process, assert_whole, probe, solves, stored
from support import command

pytestmark = [
    pytest.mark.soak,
    pytest.mark.skipif(not shutil.which("ip") or os.geteuid() != 0, reason="network namespaces need root and iproute2"),
]

HEAD = "10.77.0.1:6379"
ENVIRONMENT = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32), "SLURM_MEM_PER_NODE": "2000"}


def ip(arguments):
    return subprocess.check_output(["ip", *arguments.split()], text=True)


class Host:
    """Host 1 is the head."""

    def __init__(self, switch, number, stack):
        self.name, self.switch, self.number, self.stack = f"{switch}-{number}", switch, number, stack
        add_namespace(self.name, stack)
        # Ray's kind of look-up, before the host has a cable, shows that the kernel counts them.
        self.start(["bash", "-c", ": > /dev/udp/10.77.0.1/9"]).ends_with(1)
        self.lookups_before = self.lookups_without_route()
        assert self.lookups_before
        ip(f"-n {switch} link add port{number} up type veth peer name eth0 netns {self.name}")
        ip(f"-n {self.name} address add 10.77.0.{number}/24 dev eth0")
        ip(f"-n {self.name} link set eth0 up")
        self.plug_in()

    def plug_in(self):
        ip(f"-n {self.switch} link set port{self.number} master bridge0")

    def cut_cable(self):
        """Packets vanish, and neither end is told."""
        ip(f"-n {self.switch} link set port{self.number} nomaster")

    def lookups_without_route(self):
        names, counts = ip(f"netns exec {self.name} grep ^Ip: /proc/net/snmp").splitlines()
        return int(counts.split()[names.split().index("OutNoRoutes")])

    def start(self, arguments, env=None):
        process = Process(["ip", "netns", "exec", self.name, *arguments], ENVIRONMENT | (env or {}))
        return self.stack.enter_context(process)

    def serve(self):
        """As the Slurm script does, with an input that stays open."""
        step = [sys.executable, "-m", "sweep.engine.node", "serve", HEAD, "--until-end-of-input"]
        size = {"SLURM_PROCID": str(self.number - 1), "SLURM_CPUS_PER_TASK": "1"}
        self.node = self.start(["bash", "-c", 'sleep inf | "$@"', "-", *step], size)
        self.node.until(lambda: any("runtime_env/agent" in line for line in self.node.family().values()))
        return self

    def run(self, study):
        return self.start(command("run", study, "--out", "out", "--address", HEAD))

    def solvers(self, first):
        """The live processes here that have begun a case from x = first on."""
        return {solve.process for solve in solves() if solve.x >= first} & self.node.family().keys()


def add_namespace(name, stack):
    ip(f"netns add {name}")
    stack.callback(ip, f"netns delete {name}")
    ip(f"-n {name} link set lo up")


@pytest.fixture
def hosts():
    switch = f"sweep-{secrets.token_hex(4)}"
    with ExitStack() as stack:
        add_namespace(switch, stack)
        ip(f"-n {switch} link add bridge0 up type bridge")
        hosts = [Host(switch, number, stack) for number in (1, 2, 3)]
        yield hosts
        assert [host.lookups_without_route() - host.lookups_before for host in hosts] == [0, 0, 0]


def waiting_study():
    return probe(60, {"probe.wait_from": 20, "probe.seconds": 0.02} | WITH_TRAJECTORIES)


def test_a_host_joins_late_and_one_is_cut_off_for_good(hosts):
    head, lost, late = hosts[0].serve(), hosts[1].serve(), hosts[2]
    driver = head.run(waiting_study())
    driver.until(lambda: lost.solvers(20))
    late.serve()
    driver.until(lambda: late.solvers(20))
    lost.cut_cable()
    Path("go").touch()
    driver.ends_with(0)
    assert_whole(60, trajectories=True)


def test_a_short_cut_costs_nothing(hosts):
    head, other = hosts[0].serve(), hosts[1].serve()
    driver = head.run(waiting_study())
    driver.until(lambda: other.solvers(20))
    other.cut_cable()
    Path("go").touch()
    time.sleep(5)
    other.plug_in()
    driver.ends_with(0)
    assert_whole(60, trajectories=True)
    assert sorted(solve.x for solve in solves()) == list(range(60))


def test_a_host_that_was_given_up_works_again_when_its_cable_is_healed(hosts):
    head, other = hosts[0].serve(), hosts[1].serve()
    driver = head.run(waiting_study())
    driver.until(lambda: other.solvers(20))
    before = other.solvers(20)
    other.cut_cable()
    driver.until(lambda: "marked dead" in driver.log.read_text())
    other.plug_in()
    driver.until(lambda: other.solvers(20) - before)
    Path("go").touch()
    driver.ends_with(0)
    assert_whole(60, trajectories=True)


def test_a_driver_that_is_cut_off_from_the_head_saves_its_work_and_resumes_there(hosts):
    head, other, study = hosts[0].serve(), hosts[1].serve(), waiting_study()
    driver = other.run(study)
    driver.until(lambda: head.solvers(20) and stored())
    saved = stored()
    other.cut_cable()
    assert "is gone" in driver.ends_with(2)
    assert stored() >= saved
    Path("go").touch()
    head.run(study).ends_with(0)
    assert_whole(60, trajectories=True)
