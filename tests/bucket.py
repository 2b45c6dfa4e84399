"""An S3-compatible server on loopback, which can be taken away for a while."""

import logging
from contextlib import contextmanager

from moto.server import ThreadedMotoServer
from pyarrow import fs


class Bucket:
    """It is named `lab`."""

    def __enter__(self):
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self.port = 0
        self._start()
        self._store, _ = fs.FileSystem.from_uri(f"{self.uri('lab')}&allow_bucket_creation=true")
        self._store.create_dir("lab")
        return self

    def __exit__(self, *_):
        self._stop()

    def uri(self, path):
        options = f"endpoint_override=127.0.0.1:{self.port}&scheme=http&region=us-east-1"
        return f"s3://key:secret@{path}?{options}"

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

    def _start(self):
        self._server = ThreadedMotoServer("127.0.0.1", port=self.port, verbose=False)
        self._server.start()
        self.port = self._server.get_host_and_port()[1]

    def _stop(self):
        self._server.stop()
