"""Where alerts go: a real HTTP server, and a real MQTT broker."""

import contextlib
import http.server
import json
import queue
import shutil
import socket
import ssl
import subprocess
import threading

from paho.mqtt.client import CallbackAPIVersion, Client

from tests.support import free_port, require, wait_for

SECRET = "s3cr3t-t0ken"


class Hook(http.server.ThreadingHTTPServer):
    """`answer` gives the status for a message. Those that got a 200 are `taken`."""

    def __init__(self, port=0, answer=lambda message: 200, headers=None, certified_in=None):
        self.taken, self.requests, hook = [], [], self

        class Handler(http.server.BaseHTTPRequestHandler):
            def do_POST(self):
                message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                hook.requests.append((self.path, self.headers))
                status = answer(message)
                hook.taken += [message] * (status == 200)
                with contextlib.suppress(OSError):
                    self.send_response(status)
                    for header in ({"Location": "/elsewhere"} | (headers or {})).items():
                        self.send_header(*header)
                    self.end_headers()

            def log_message(self, *_):
                pass

        super().__init__(("127.0.0.1", port), Handler)
        if certified_in:
            tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            tls.load_cert_chain(certified_in / "server.pem", certified_in / "server.key")
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        scheme = "https" if certified_in else "http"
        self.address = f"{scheme}://127.0.0.1:{self.server_port}/hook/{SECRET}"
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


def certify(folder):
    """Makes a private CA, ca.pem, and its certificate for 127.0.0.1."""
    require(shutil.which("openssl"), "needs openssl")
    new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
    for line in (
        f"{new} -subj /CN=ca -keyout ca.key -out ca.pem -addext keyUsage=keyCertSign",
        f"{new} -subj /CN=server -keyout server.key -out server.pem -CA ca.pem -CAkey ca.key "
        "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    ):
        subprocess.run(line.split(), cwd=folder, check=True, capture_output=True)
    return folder


@contextlib.contextmanager
def mosquitto(folder, tls_port=None):
    """Yields its port, and a queue of what it passes on. Its one user may write under station/."""
    program = shutil.which("mosquitto") or shutil.which("/usr/sbin/mosquitto")
    require(program, "needs mosquitto")
    subprocess.run(["mosquitto_passwd", "-b", "-c", folder / "users", "doa", SECRET], check=True)
    (folder / "rights").write_text("topic read #\nuser doa\ntopic write station/#\n")
    conf = f"allow_anonymous true\nuser root\npassword_file {folder}/users\n"
    conf += f"acl_file {folder}/rights\n"
    if tls_port:
        conf += f"listener {tls_port} 127.0.0.1\n"
        conf += f"certfile {certify(folder)}/server.pem\nkeyfile {folder}/server.key\n"
    (folder / "conf").write_text(f"{conf}listener {(port := free_port())} 127.0.0.1\n")
    heard, client = queue.Queue(), Client(CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe("#", 1)
    client.on_subscribe = lambda *_: heard.put(None)
    client.on_message = lambda _, __, message: heard.put(
        (message.topic, json.loads(message.payload))
    )

    def is_listening():
        with socket.socket() as link:
            return link.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen([program, "-c", folder / "conf"], stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(is_listening)
            client.connect("127.0.0.1", port)
            client.loop_start()
            heard.get(timeout=20)
            yield port, heard
        finally:
            client.disconnect()
            process.kill()
