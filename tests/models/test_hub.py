"""The real Hub client against a loopback stand-in for the endpoints that it uses."""

import base64
import hashlib
import json
import os
import sys
from http.server import BaseHTTPRequestHandler

import pytest
from helpers import serving, spawn

COMMIT = "a" * 40
SCRIPT = """
import sys, torch
from hypnotorch import HypnotorchError, models
network = models.from_pretrained(sys.argv[1])
print(network.push_to_hub("lab/stager", token="hf_test"))
x = torch.randn(2, 2, 3000)
assert torch.equal(models.SleepStager.from_pretrained("lab/stager")(x), network(x))
assert models.from_pretrained("lab/stager", n_outputs=3)(x).shape == (2, 3)
try:
    models.from_pretrained("lab/absent")
except HypnotorchError as error:
    print(error)
try:
    network.push_to_hub("lab/open", token="hf_test")
except HypnotorchError as error:
    print(error)
"""


def hub(files):
    class Handler(BaseHTTPRequestHandler):
        def answer(self, body, status=200, **headers):
            body = body if isinstance(body, bytes) else json.dumps(body).encode()
            self.send_response(status)
            for name, value in (headers | {"Content_Length": len(body)}).items():
                self.send_header(name.replace("_", "-"), value)
            self.end_headers()
            if self.command != "HEAD":
                self.wfile.write(body)

        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            name = "open" if b'"name":"open"' in body.replace(b" ", b"") else "stager"
            url = f"http://{self.headers['Host']}/lab/{name}"
            if "/preupload/" in self.path:
                modes = [
                    {"path": f["path"], "uploadMode": "regular", "shouldIgnore": False}
                    for f in json.loads(body)["files"]
                ]
                return self.answer({"files": modes})
            if "/commit/" in self.path:
                for line in map(json.loads, body.splitlines()):
                    if line["key"] == "file":
                        files[line["value"]["path"]] = base64.b64decode(line["value"]["content"])
            return self.answer(
                {"url": url, "commitUrl": f"{url}/commit/{COMMIT}", "commitOid": COMMIT}
            )

        def do_GET(self):
            if self.path.startswith("/api/models/lab/"):
                return self.answer({"id": self.path[12:], "private": "stager" in self.path})
            content = files.get(self.path.rpartition("/")[2])
            if content is None or not self.path.startswith("/lab/stager/resolve/"):
                return self.answer({}, 404, X_Error_Code="RepoNotFound")
            return self.answer(
                content, X_Repo_Commit=COMMIT, ETag=hashlib.sha1(content).hexdigest()
            )

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    return serving(Handler)


@pytest.mark.slow
def test_a_pushed_model_loads_by_its_id_and_has_a_card(trained, tmp_path):
    files = {}
    with hub(files) as url:
        environment = os.environ | {"HF_ENDPOINT": url, "HF_HOME": str(tmp_path / "hf")}
        environment.pop("HF_HUB_OFFLINE", None)  # It would refuse even this loopback server.
        result = spawn(sys.executable, "-c", SCRIPT, trained / "model", env=environment)
    assert result.code == 0, result.err
    assert (
        COMMIT in result.out
        and "lab/absent is not a folder, and the Hub did not give it" in result.out
    )
    assert "lab/open is public, so nothing was uploaded" in result.out
    assert set(files) == {"README.md", "config.json", "model.safetensors"}
    assert (
        b"Trained on simulated data" in files["README.md"] and b"EEG Fpz-Cz" in files["README.md"]
    )
