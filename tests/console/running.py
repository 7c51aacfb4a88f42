"""A console process, asked as its page would ask it."""

import json
import subprocess
from contextlib import contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection
from urllib.parse import urlsplit

from tests.fleet import PROGRAM, wait_until


@dataclass
class Console:
    url: str
    process: subprocess.Popen

    def fetch(self, path, body=None, headers=None):
        """A path without a leading slash lies under the token. Gives the response, read."""
        address = urlsplit(self.url)
        connection = HTTPConnection(address.netloc, timeout=60)
        whole = path if path.startswith("/") else address.path + path
        connection.request("GET" if body is None else "POST", whole, body, headers or {})
        response = connection.getresponse()
        response.text = response.read().decode()
        connection.close()
        return response

    def api(self, path, body=None, status=200):
        response = self.fetch(f"api/{path}", None if body is None else json.dumps(body))
        assert response.status == status, response.text
        return json.loads(response.text)

    def finish(self, kind, request):
        """Start a job, and give its run once that is over."""
        self.api(f"runs/{kind}", request)
        wait_until(lambda: not self.api(f"runs/{kind}")["running"], f"the end of {kind}")
        return self.api(f"runs/{kind}")


@contextmanager
def console(folder, *flags):
    """It must end cleanly when told to, and never print a traceback."""
    command = [*PROGRAM, "console", "--json", "--history", folder / "history.sqlite", *flags]
    log = folder / "console.log"
    with (
        log.open("w") as errors,
        subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, stderr=errors) as process,
    ):
        try:
            line = process.stdout.readline()
            assert b'"url"' in line, log.read_text()
            yield Console(json.loads(line)["url"], process)
        finally:
            process.terminate()
            try:
                process.wait(60)
            finally:
                process.kill()
    assert (process.returncode, log.read_text()) == (0, "")
