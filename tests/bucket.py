"""An S3-compatible server on loopback, which can be taken away or made to refuse uploads."""

import logging
import threading
from contextlib import contextmanager

from moto.server import DomainDispatcherApplication, create_backend_app
from pyarrow import fs
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response

ERRORS = {403: "AccessDenied", 503: "SlowDown"}


class Bucket:
    """It is named `lab`."""

    def __enter__(self):
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self.port, self._refusal = 0, lambda request: None
        self._start()
        self._store, _ = fs.FileSystem.from_uri(f"{self.uri('lab')}&allow_bucket_creation=true")
        self._store.create_dir("lab")
        return self

    def __exit__(self, *_):
        self._stop()

    def uri(self, path, secret="secret"):
        options = f"endpoint_override=127.0.0.1:{self.port}&scheme=http&region=us-east-1"
        return f"s3://key:{secret}@{path}?{options}"

    def fetch(self, path, target):
        """A local copy of all that is under a path."""
        for entry in self._store.get_file_info(fs.FileSelector(path, recursive=True)):
            if entry.is_file:
                copy = target / entry.path.removeprefix(f"{path}/")
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(self._store.open_input_file(entry.path).read())
        return target

    @contextmanager
    def away(self):
        """What it holds outlives the server."""
        self._stop()
        try:
            yield
        finally:
            self._start()

    @contextmanager
    def refusing(self, status, when=lambda request: True):
        """Answer some uploads with an error. `when` is asked about each of their requests."""
        self._refusal = lambda request: status if when(request) else None
        try:
            yield
        finally:
            self._refusal = lambda request: None

    def _start(self):
        moto = DomainDispatcherApplication(create_backend_app)

        def serve(environment, respond):
            request = Request(environment)
            if request.method in ("PUT", "POST") and (status := self._refusal(request)):
                request.get_data()
                error = f"<Error><Code>{ERRORS[status]}</Code><Message>Not today</Message></Error>"
                return Response(error, status, mimetype="application/xml")(environment, respond)
            return moto(environment, respond)

        self._server = make_server("127.0.0.1", self.port, serve, threaded=True)
        self.port = self._server.server_port
        self._thread = threading.Thread(target=self._server.serve_forever, args=[0.05], daemon=True)
        self._thread.start()

    def _stop(self):
        self._server.shutdown()
        self._thread.join()
