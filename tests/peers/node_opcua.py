"""Launches the node-opcua server. It takes several seconds to start: share one."""

import json
import os
import shutil
import tempfile
import threading
from pathlib import Path

from tests.peers.process import Peer
from tests.support import free_port, require

NAMESPACE = "urn:peer:plant"
_HERE = Path(__file__).parent


def node(value, type="Float", writable=True):
    """A variable of an OPC UA built-in type. A list makes an array."""
    return {"value": value, "type": type, "writable": writable}


class NodeOpcua(Peer):
    """Serves `nodes`, a dict of name to `node(...)`, each at `address(name)`.

    - `shift`: how many namespaces come before ours, which is otherwise number 2.
    - `security`: any of "None", "Sign" and "SignAndEncrypt", with `policies`.
    - `users`: name to password; with any, there is no anonymous login.
    - `trust_clients=False`: a client's certificate must be put in `trusted_dir`.

    Change `options` between `stop()` and `start()` to restart it differently.
    """

    def __init__(
        self,
        nodes,
        *,
        shift=0,
        max_nodes=0,
        max_sessions=20,
        security=("None",),
        policies=("Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"),
        users=None,
        trust_clients=True,
    ):
        have = shutil.which("node") and (_HERE / "node_modules" / "node-opcua").is_dir()
        require(have, "node-opcua", "run `npm install --no-package-lock` in tests/peers")
        self._temporary = tempfile.TemporaryDirectory()
        self._folder = Path(self._temporary.name)
        self._turn = threading.Lock()
        self.port = free_port()
        self.url = f"opc.tcp://127.0.0.1:{self.port}"
        self.certificate = self._folder / "pki" / "own" / "certs" / "certificate.pem"
        self.trusted_dir = self._folder / "pki" / "trusted" / "certs"
        self.options = {
            "folder": str(self._folder),
            "port": self.port,
            "namespace": NAMESPACE,
            "nodes": nodes,
            "shift": shift,
            "max_nodes": max_nodes,
            "max_sessions": max_sessions,
            "security": security,
            "policies": policies,
            "users": users or {},
            "trust_clients": trust_clients,
        }

    def start(self):
        path = self._folder / "options.json"
        path.write_text(json.dumps(self.options))
        # node-opcua also keeps a default certificate store, in the user's config folder.
        environment = os.environ | {"XDG_CONFIG_HOME": str(self._folder)}
        self._launch(["node", str(_HERE / "opcua_server.js"), str(path)], env=environment)

    def __exit__(self, *_):
        self.stop()
        self._temporary.cleanup()

    @staticmethod
    def address(name):
        return f"nsu={NAMESPACE};s={name}"

    def _ask(self, **command):
        with self._turn:
            print(json.dumps(command), file=self.process.stdin, flush=True)
            for line in self.process.stdout:
                if line.startswith("reply "):
                    return json.loads(line.removeprefix("reply "))
        raise RuntimeError("node-opcua has ended")

    def get(self, *names):
        """One node's value, or a list for several names."""
        values = self._ask(do="get", names=names)
        return values[0] if len(names) == 1 else values

    def move(self, names):
        """From now on just these nodes' values wander around 50, changing every 100 ms."""
        self._ask(do="move", names=names)

    def set(self, values, status="Good"):
        """`values` is a dict of name to value. Give a NaN as "NaN"."""
        self._ask(do="set", values=values, status=status)

    def counts(self, name=None):
        """`writes` to one node; or all `writes`, `stamped` ones, `sessions`, the last `login`."""
        return self._ask(do="counts", name=name)
