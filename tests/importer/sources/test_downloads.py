"""BioModels, played by a server on the loopback interface."""

import http.server
import json
import threading
from types import SimpleNamespace
from urllib.parse import quote

import pytest
from test_sources import XML, zipped

from sbml_fsp import ModelError, __version__, load
from sbml_fsp._importer.sources import biomodels

ID = "BIOMD0000000001"
LISTING = f"/model/files/{ID}?format=json"
SPECIES = ("Off", "On", "mRNA")


@pytest.fixture
def service(monkeypatch):
    """Answers with each status in `failures`, and then from `pages`. A page that is None never comes."""
    state = SimpleNamespace(pages={}, failures=[], asked=[], agents=set(), pauses=[], retry_after="")
    released = threading.Event()

    def publish(files, model_id=ID):
        state.pages[f"/model/files/{model_id}?format=json"] = json.dumps({"main": [{"name": n} for n in files]})
        state.pages |= {f"/model/download/{model_id}?filename={quote(name)}": page for name, page in files.items()}

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            state.asked.append(self.path)
            state.agents.add(self.headers["User-Agent"])
            if (page := state.pages.get(self.path, "")) is None:
                released.wait(30)
                return
            self.send_response(state.failures.pop(0) if state.failures else 200 if page else 404)
            self.send_header("Retry-After", state.retry_after)
            self.end_headers()
            self.wfile.write(page if isinstance(page, bytes) else page.encode())

        def log_message(self, *_):
            pass

    state.publish = publish
    monkeypatch.setattr(biomodels, "time", SimpleNamespace(sleep=state.pauses.append, monotonic=lambda: 0))
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("SBML_FSP_BIOMODELS_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield state
        released.set()
        server.shutdown()


def test_a_download_is_cached(service, tmp_path):
    service.publish({"Smith 2001&x.xml": XML})
    assert load(ID).species == load(ID).species == SPECIES
    assert len(service.asked) == 2
    assert service.agents == {f"sbml-fsp/{__version__}"}
    assert (tmp_path / "cache" / f"{ID}.xml").read_text(encoding="utf-8") == XML


def test_a_revision_is_a_model_of_its_own(service):
    service.publish({"m.xml": XML})
    service.publish({"m.xml": XML.replace("mRNA", "old")}, f"{ID}.2")
    assert [load(name).species[-1] for name in (ID, f"{ID}.2", ID, f"{ID.lower()}.2")] == ["mRNA", "old"] * 2
    assert len(service.asked) == 4
    with pytest.raises(ModelError, match=rf"has no model {ID}\.3.*revision"):
        load(f"{ID}.3")


@pytest.mark.parametrize("sbml", [{"m.xml": XML}, {"m.txt": XML}, {"m.zip": zipped({"m.xml": XML})}])
def test_the_sbml_need_not_come_first(sbml, service):
    service.publish({"run.m": "x = 1;", "figure.png": b"\x89PNG\0", "cell.xml": "<model/>", **sbml})
    assert load(ID).species == SPECIES


@pytest.mark.parametrize(("asked", "pauses"), [("", [1, 2, 4]), ("3", [3, 3, 4]), ("86400", [30, 30, 30])])
def test_a_busy_service_is_tried_again(asked, pauses, service):
    service.publish({"m.xml": XML})
    service.failures, service.retry_after = [429, 503, 500], asked
    assert load(ID).species == SPECIES
    assert service.pauses == pauses


@pytest.mark.parametrize(
    ("status", "tries", "message"), [(404, 1, "has no model"), (403, 1, "refused"), (502, 4, "down or busy.*502")]
)
def test_a_status_is_explained(status, tries, message, service):
    service.failures = [status] * 10
    with pytest.raises(ModelError, match=message):
        load(ID)
    assert len(service.asked) == tries


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"m.xml": "<html>Sorry</html>"}, "down or busy.*web page"),
        ({"m.xml": XML[:900]}, "down or busy.*a part of the file"),
        ({"m.xml": ""}, "down or busy.*does not send it"),
        ({"m.xml": None}, "timed out.*down or out of reach"),
        ({}, "no SBML.*no main file"),
        ({"run.m": "x = 1;"}, r"no SBML.*run\.m"),
        ({"a.xml": XML, "b.xml": XML.replace("mRNA", "other")}, r"several SBML files.*a\.xml, b\.xml"),
    ],
)
def test_a_failed_download_says_why_and_is_not_cached(files, message, service, monkeypatch, tmp_path):
    monkeypatch.setenv("SBML_FSP_DOWNLOAD_TIMEOUT", "0.3" if None in files.values() else "30")
    service.publish(files)
    with pytest.raises(ModelError, match=message):
        load(ID)
    assert not list(tmp_path.rglob("*.xml"))


def test_a_maintenance_page_is_not_blamed_on_the_id(service):
    service.pages[LISTING] = "<html>Back soon</html>"
    with pytest.raises(ModelError, match="down or busy"):
        load(ID)
