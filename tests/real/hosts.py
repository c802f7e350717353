"""Several hosts on one machine: network namespaces on a bridge, with no route to anything else."""

import subprocess
import uuid
from contextlib import ExitStack, contextmanager

# The hub holds the bridge, and the addresses of the servers.
ON_HUB = {"kafka": "10.77.0.10", "store": "10.77.0.11"}
HOSTS = {
    "coordinator": "10.77.0.2",
    "scheduler": "10.77.0.3",
    "worker-1": "10.77.0.4",
    "worker-2": "10.77.0.5",
}
ADDRESSES = ON_HUB | HOSTS
_NOWHERE = "02:00:00:00:00:01"


def _ip(*arguments):
    subprocess.run(["ip", *arguments], check=True, capture_output=True)


class Network:
    def __init__(self, name):
        self.name = name

    @classmethod
    @contextmanager
    def made(cls):
        """A new network, which is removed afterwards. Making it needs root."""
        network = cls(f"ogam-{uuid.uuid4().hex[:8]}")
        with ExitStack() as stack:
            for host in ("hub", *HOSTS):
                _ip("netns", "add", network._space(host))
                stack.callback(_ip, "netns", "delete", network._space(host))
                network._set(host, "link set lo up")
            network._set("hub", "link add name hub0 up type bridge")
            for address in ON_HUB.values():
                network._set("hub", f"address add {address}/24 dev hub0")
            for host, address in HOSTS.items():
                network._set(
                    "hub", f"link add name {host} type veth peer name eth0 netns {network._space(host)}"
                )
                network._set("hub", f"link set {host} master hub0 up")
                network._set(host, f"address add {address}/24 dev eth0")
                network._set(host, "link set eth0 up")
            yield network

    def on(self, host):
        """What to put before a command, so that it runs on this host."""
        return ["ip", "netns", "exec", self._space(host)]

    @contextmanager
    def cut(self, host, *others):
        """While this lasts, packets between the host and the others vanish, and nobody is told."""
        ways = [(host, other) for other in others] + [(other, host) for other in others if other in HOSTS]
        for sender, to in ways:
            self._set(sender, f"neighbour replace {ADDRESSES[to]} lladdr {_NOWHERE} dev eth0 nud permanent")
        yield
        for sender, to in ways:
            self._set(sender, f"neighbour delete {ADDRESSES[to]} dev eth0")

    def _space(self, host):
        return f"{self.name}-{host}"

    def _set(self, host, command):
        _ip("-n", self._space(host), *command.split())
