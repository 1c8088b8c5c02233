"""A real Prometheus on loopback, which scrapes values that the test sets."""

import json
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from hack.cluster.processes import Processes, free_ports

needs_prometheus = pytest.mark.skipif(
    not shutil.which("prometheus"), reason="needs Prometheus (Debian: prometheus)"
)


def serve(answer, tls=None):
    """An HTTP server on loopback. `answer(path)` gives a status, headers and a body.

    Its `logins` are the credentials and the tenant of each request.
    """

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            server.logins.append((self.headers["Authorization"], self.headers["X-Scope-OrgID"]))
            status, headers, body = answer(self.path)
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body.encode())

        do_POST = do_GET

        def log_message(self, *_):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.logins = []
    if tls:
        server.socket = tls.wrap_socket(server.socket, server_side=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server


class RealPrometheus:
    def __init__(self, folder):
        self.prices = {}  # by pool: a number, or a function that gives one for each scrape
        self.samples = []  # further lines to export
        self._exporter, self._processes = serve(self._scraped), Processes(folder)
        target = {"targets": [f"127.0.0.1:{self._exporter.server_port}"]}
        config = folder / "prometheus.json"
        job = {"job_name": "prices", "scrape_interval": "500ms", "static_configs": [target]}
        config.write_text(json.dumps({"scrape_configs": [job]}))
        address = f"127.0.0.1:{free_ports(1)[0]}"
        self.url = f"http://{address}"
        flags = (
            f"--config.file={config}",
            f"--web.listen-address={address}",
            f"--storage.tsdb.path={folder}/tsdb",
        )
        self._processes.start("prometheus", [shutil.which("prometheus"), *flags])

    def send(self, signal):
        self._processes.find("prometheus").send(signal)

    def stop(self):
        self._processes.stop("prometheus")
        self._exporter.shutdown()

    def _scraped(self, _):
        values = ((pool, price() if callable(price) else price) for pool, price in list(self.prices.items()))
        body = "".join(f'price{{pool="{pool}"}} {value}\n' for pool, value in values)
        body += "".join(f"{line}\n" for line in self.samples)
        return 200, {"Content-Type": "text/plain; version=0.0.4"}, body
