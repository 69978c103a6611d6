"""Hosts made of network namespaces, on a bridge of their own with no route to anywhere else."""

import os
import subprocess
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

import psutil
import pytest
from helpers import wait_until
from recipes import environment, kill, require, run


@dataclass(frozen=True)
class Host:
    name: str
    address: str

    def __call__(self, *words):
        """The command that runs `words` on this host."""
        # `ip netns exec` would mount a /sys without the cgroups, which slurmd looks for.
        return ["nsenter", f"--net=/run/netns/{self.name}", *words]

    def cut_off(self):
        """Pull the cable: nobody is told, and packets vanish."""
        run(["ip", "-n", _switch(), "link", "set", _port(self), "nomaster"])

    def listeners(self):
        """The addresses on which something accepts connections, as "ip:port"."""
        return {line.split()[3] for line in run(self("ss", "-Htln")).splitlines()}

    def await_port(self, port):
        wait_until(lambda: any(found.endswith(f":{port}") for found in self.listeners()))


def _switch():
    return f"cpapr-{os.getpid()}-switch"


def _port(host):
    return f"port{host.address.rpartition('.')[2]}"


@contextmanager
def _namespace(name):
    made = subprocess.run(["ip", "netns", "add", name], env=environment(), capture_output=True)
    if made.returncode:
        pytest.skip(f"needs network namespaces: {made.stderr.decode().strip()}")

    def is_emptied():
        inside = run(["ip", "netns", "pids", name]).split()
        for pid in inside:  # all are ours, daemons and their jobs too
            with suppress(psutil.NoSuchProcess):
                kill([psutil.Process(int(pid))])
        return not inside

    try:
        yield
    finally:
        wait_until(is_emptied)
        run(["ip", "netns", "delete", name])


@contextmanager
def network(count):
    require("ip", "ss", "nsenter", root=True)
    hosts = [Host(f"cpapr-{os.getpid()}-{n}", f"10.77.0.{n}") for n in range(1, count + 1)]
    with ExitStack() as stack:
        stack.enter_context(_namespace(_switch()))
        switch = ["ip", "-n", _switch(), "link"]
        run([*switch, "add", "name", "wires", "up", "type", "bridge"])
        for host in hosts:
            stack.enter_context(_namespace(host.name))
            run([*switch, "add", _port(host), "type", "veth", "peer", "eth0", "netns", host.name])
            run([*switch, "set", _port(host), "master", "wires", "up"])
            run(["ip", "-n", host.name, "address", "add", f"{host.address}/24", "dev", "eth0"])
            for device in ("lo", "eth0"):
                run(["ip", "-n", host.name, "link", "set", device, "up"])
        yield hosts


def limit_links(owner, count, bits_per_second):
    """Limit both ways of each link in the network that process `owner` made; None lifts it."""
    how = ["pfifo"]
    if bits_per_second:
        how = ["tbf", "rate", f"{bits_per_second:.0f}", "burst", "256kb", "latency", "100ms"]
    for n in range(1, count + 1):
        for name, device in ((n, "eth0"), ("switch", f"port{n}")):
            run(
                [
                    "tc",
                    "-n",
                    f"cpapr-{owner}-{name}",
                    "qdisc",
                    "replace",
                    "dev",
                    device,
                    "root",
                    *how,
                ]
            )
