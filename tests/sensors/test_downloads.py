"""Public measurements: from a server on loopback, from the cache, or from the user's folder."""

import hashlib
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from threading import Thread

import numpy as np
import pytest

from neural_enkf.errors import InputError
from neural_enkf.sensors.series import read_series
from neural_enkf.sensors.settings import Observing
from neural_enkf.sensors.tables.downloads import PublicFile, fetch

FILES = {"depths.txt": b"\tA\r\nt (s)\th (m)\r\n1\t0.5\r\n2\t0.7\r\n", "speeds.txt": b"t,u,v\n1,3,4\n2,5\n"}


@pytest.fixture
def public(tmp_path, monkeypatch):
    (tmp_path / "served").mkdir()
    for name, content in FILES.items():
        (tmp_path / "served" / name).write_bytes(content)
    monkeypatch.setattr("pooch.os_cache", lambda project: tmp_path / "cache" / project)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("NEURAL_ENKF_DATA", raising=False)
    with HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "served")
    ) as server:
        Thread(target=server.serve_forever, args=[0.01]).start()
        yield lambda name, **more: PublicFile(
            file=f"lab/{name}",
            url=f"http://127.0.0.1:{server.server_port}/{name}",
            sha256=hashlib.sha256(FILES[name]).hexdigest(),
            **more,
        )
        server.shutdown()


def test_a_file_is_downloaded_once(public, tmp_path):
    path = fetch(public("depths.txt"))
    (tmp_path / "served/depths.txt").unlink()
    assert fetch(public("depths.txt")) == path == tmp_path / "cache/neural-enkf/lab/depths.txt"
    assert path.read_bytes() == FILES["depths.txt"]


def test_the_users_folder_comes_first_and_is_checked(public, tmp_path, monkeypatch):
    monkeypatch.setenv("NEURAL_ENKF_DATA", str(tmp_path / "served"))
    assert fetch(public("depths.txt")) == tmp_path / "served/depths.txt" and not (tmp_path / "cache").exists()
    (tmp_path / "served/depths.txt").write_text("edited")
    with pytest.raises(InputError, match=r"served/depths\.txt: its SHA-256 is not"):
        fetch(public("depths.txt"))


@pytest.mark.parametrize("fault", ["gone", "changed"])
def test_a_failed_download_says_what_to_fetch_and_where_to_put_it(public, tmp_path, fault):
    served = tmp_path / "served/depths.txt"
    served.unlink() if fault == "gone" else served.write_text("another")
    with pytest.raises(InputError) as refusal:
        fetch(public("depths.txt"))
    cached = tmp_path / "cache/neural-enkf/lab/depths.txt"
    assert f"Fetch {public('depths.txt').url} and save it as {cached}" in str(refusal.value)
    assert "NEURAL_ENKF_DATA" in str(refusal.value) and not cached.exists()


def test_files_with_headers_of_their_own_are_joined_by_time(public, tmp_path):
    (tmp_path / "sensors.csv").write_text("name,x,variable,sigma\nA_v,0,v,1\nA,0,h,1\nA_u,0,u,1\n")
    files = [
        public("depths.txt", columns=["time", "A"], header_lines=2),
        public("speeds.txt", columns=["time", "A_u", "A_v"]),
    ]
    series = read_series(Observing(table=files, sensors="sensors.csv"), tmp_path, "case")
    np.testing.assert_array_equal(series.measured[0], [[4, 0.5, 3], [np.nan, 0.7, 5]])
