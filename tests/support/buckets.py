"""An S3 server of a test's own: moto, on loopback."""

import contextlib
import os
import socket
import threading
import uuid
from functools import cache

from moto.core import DEFAULT_ACCOUNT_ID
from moto.moto_server.werkzeug_app import MotoRequestHandler, create_backend_app
from moto.s3.models import s3_backends
from werkzeug.serving import ThreadedWSGIServer

from port_blocks import free_port

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
_app_for = cache(create_backend_app)


class _Quiet(MotoRequestHandler):
    disable_nagle_algorithm = True

    def log(self, *_):
        pass


class _Listener(ThreadedWSGIServer):
    def __init__(self, port, app):
        self.connections = set()
        super().__init__("127.0.0.1", port, app, _Quiet)

    def process_request(self, request, address):
        self.connections.add(request)
        super().process_request(request, address)

    def shutdown_request(self, request):
        self.connections.discard(request)
        super().shutdown_request(request)


class S3Server:
    """Keeps its objects and its port across `stop` and `start`."""

    credentials = "tester:not-a-real-secret"

    def __init__(self, bucket=None, port=None):
        self.bucket, self.port = bucket or f"images-{uuid.uuid4().hex[:8]}", port or free_port()
        self._listener = None
        self.requests = []  # the method of each
        self.failures = []  # a status and a body for each of the next requests
        self._app, self.moto = _app_for("s3"), s3_backends[DEFAULT_ACCOUNT_ID]["aws"]
        self.held = self.moto.create_bucket(self.bucket, "us-east-1")

    @property
    def endpoint(self):
        return f"http://127.0.0.1:{self.port}"

    def keys(self):
        return sorted(self.held.keys)

    def get(self, path):
        return self.moto.get_object(self.bucket, path).value

    def put(self, path, content):
        self.moto.put_object(self.bucket, path, content)

    def uploads(self):
        return list(self.held.multiparts.values())

    def keep_versions(self):
        self.moto.put_bucket_versioning(self.bucket, "Enabled")

    def versions(self, site=""):
        """The name of each version and each delete marker of a site's objects."""
        every = [(path, one) for path, its in self.held.keys.iterlists() for one in its]
        return [path.rpartition("/")[2] for path, _ in every if f"{site}/objects/" in path]

    def size(self):
        return sum(self.held.keys[key].size for key in self.keys())

    def _answer(self, environ, start_response):
        self.requests.append(environ["REQUEST_METHOD"])
        if not self.failures:
            return self._app(environ, start_response)
        status, body = self.failures.pop(0)
        start_response(f"{status} Failure", [("Content-Length", str(len(body)))])
        return [body.encode()]

    def start(self):
        self._listener = _Listener(self.port, self._answer)
        self._thread = threading.Thread(target=self._listener.serve_forever, args=[0.05])
        self._thread.daemon = True
        self._thread.start()

    def stop(self):
        listener, self._listener = self._listener, None
        if listener:
            listener.shutdown()
            self._thread.join()
            for connection in list(listener.connections):
                with contextlib.suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)


@contextlib.contextmanager
def s3_server(bucket=None, port=None):
    (server := S3Server(bucket, port)).start()
    try:
        yield server
    finally:
        server.stop()
        for key in list(server.held.keys):
            server.moto.delete_object(server.bucket, key)
        server.moto.delete_bucket(server.bucket)  # unless it keeps versions
