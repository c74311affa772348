"""A Mosquitto of the test's own, on loopback."""

import getpass
import shutil
import socket
import subprocess
from contextlib import suppress

from tests.runtime.cluster import until
from tests.support import require

MOSQUITTO = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")


class Broker:
    def __init__(self, folder):
        require(MOSQUITTO and shutil.which("mosquitto_pub"), "needs Debian's mosquitto and mosquitto-clients")
        folder.mkdir()
        self.folder, self._process, self._settings, self._access = folder, None, "allow_anonymous true\n", []
        self._held = socket.socket()  # So that nothing else on the machine is given the port.
        self._held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._held.bind(("127.0.0.1", 0))
        self.port = self._held.getsockname()[1]

    def secure(self, user, password):
        """Returns the certificate that vouches for it."""
        certificate, key, users = (self.folder / name for name in ("broker.pem", "broker.key", "users"))
        subject = ["-subj", "/CN=broker", "-addext", "subjectAltName=IP:127.0.0.1"]
        _run("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-keyout", key, "-out", certificate, *subject)
        _run("mosquitto_passwd", "-b", "-c", users, user, password)
        self._settings = f"certfile {certificate}\nkeyfile {key}\npassword_file {users}\n"
        self._access = ["--cafile", certificate, "-u", user, "-P", password]
        return certificate

    def start(self):
        settings = self.folder / "mosquitto.conf"
        settings.write_text(f"user {getpass.getuser()}\nlistener {self.port} 127.0.0.1\n{self._settings}")
        self._process = subprocess.Popen([MOSQUITTO, "-c", settings], stderr=subprocess.DEVNULL)
        until(self._listens, "the broker")

    def kill(self):
        if self._process:
            self._process.kill()
            self._process.wait()

    def close(self):
        self.kill()
        self._held.close()

    def send(self, topic, text, *options):
        _run("mosquitto_pub", *self._client(topic), "-q", 1, "-m", text, *options)

    def listen(self, topic, seconds=60):
        """A process that prints the topic's next message, or the retained one."""
        command = ["mosquitto_sub", *self._client(topic), "-C", 1, "-W", seconds]
        return subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)

    def retained(self, topic):
        return self.listen(topic, 1).communicate()[0].strip()

    def _client(self, topic):
        return ["-h", "127.0.0.1", "-p", self.port, "-t", topic, *self._access]

    def _listens(self):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True


def _run(*command):
    subprocess.run(list(map(str, command)), check=True, capture_output=True, timeout=60)
