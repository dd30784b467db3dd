"""Debian's mosquitto on loopback, and a client that stands where Home Assistant would."""

import getpass
import json
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager

import pytest
from paho.mqtt.client import CallbackAPIVersion, Client

PASSWORD = "broker-secret"
ACCESS = "user house\ntopic readwrite #\nuser reader\ntopic read #\n"


def until(look, wait_s=15):
    """Return the first true result."""
    end_s = time.monotonic() + wait_s
    while not (found := look()):
        assert time.monotonic() < end_s, "it never came"
        time.sleep(0.02)
    return found


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Mosquitto:
    """It forgets its retained values when it stops. The user `reader` may not publish."""

    def __init__(self, folder):
        self._program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
        if not self._program:
            pytest.skip("needs mosquitto")
        self._folder, self.port, self.tls_port = folder, _free_port(), _free_port()
        self.login = {"host": "127.0.0.1", "port": self.port}
        self.login |= {"username": "house", "password": PASSWORD}
        (folder / "users").write_text(f"house:{PASSWORD}\nreader:{PASSWORD}\n")
        (folder / "access").write_text(ACCESS)
        self._run("mosquitto_passwd -U users")
        self._run(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1 "
            "-subj /CN=broker -addext subjectAltName=IP:127.0.0.1 -keyout key -out certificate"
        )
        self.certificate = (folder / "certificate").read_text()
        (folder / "conf").write_text(
            f"user {getpass.getuser()}\npassword_file users\nacl_file access\n"
            f"set_tcp_nodelay true\nlistener {self.port} 127.0.0.1\n"
            f"listener {self.tls_port} 127.0.0.1\ncertfile certificate\nkeyfile key\n"
        )

    def _run(self, command):
        subprocess.run(command.split(), cwd=self._folder, check=True, capture_output=True)

    def _is_listening(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.tls_port)) == 0

    def start(self):
        command = [self._program, "-c", "conf"]
        self._process = subprocess.Popen(command, cwd=self._folder, stderr=subprocess.DEVNULL)
        until(self._is_listening)

    def stop(self):
        self._process.kill()
        self._process.wait()

    @contextmanager
    def client(self, topics="#"):
        house = House(self.port, topics)
        try:
            yield house
        finally:
            house.client.disconnect()
            house.client.loop_stop()


class House:
    def __init__(self, port, topics):
        self.heard, granted = [], []
        self.client = client = Client(CallbackAPIVersion.VERSION2)
        client.username_pw_set("house", PASSWORD)
        client.on_message = lambda _, __, m: self.heard.append((m.topic, m.payload.decode()))
        client.on_subscribe = lambda *_: granted.append(True)
        client.connect("127.0.0.1", port)
        client.subscribe(topics)
        client.loop_start()
        until(lambda: granted)

    @property
    def topics(self):
        return {topic: text for topic, text in dict(self.heard[:]).items() if text}

    def state(self, topic):
        return json.loads(self.topics.get(f"driftcharge/default/{topic}", "{}"))

    def say(self, topic, value, retain=False):
        text = value if isinstance(value, str) else json.dumps(value)
        self.client.publish(topic, text, qos=1, retain=retain).wait_for_publish(5)


@pytest.fixture
def mosquitto(tmp_path):
    broker = Mosquitto(tmp_path)
    broker.start()
    yield broker
    broker.stop()
