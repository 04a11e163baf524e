import gzip
import hashlib
import sys

import pandas as pd
import pytest

from statsmodels_penden import datasets
from statsmodels_penden.exceptions import DataError

NAME = "Allianz.txt.gz"
TEXT = b'"Date" "ClosingPrice"\n"02.01.06" 10.5\n"13.02.07" 11\n'
PACKED = gzip.compress(TEXT, mtime=0)


@pytest.fixture
def host(monkeypatch, tmp_path):
    """Stands in for the network: serves `host["content"]`, or fails if that is None."""
    pooch = pytest.importorskip("pooch")
    host = {"content": PACKED, "requests": []}

    def download(self, url, output_file, pooch):
        host["requests"].append(url)
        if host["content"] is None:
            raise ConnectionError("offline")
        with open(output_file, "wb") as file:
            file.write(host["content"])

    monkeypatch.setattr(pooch.HTTPDownloader, "__call__", download)
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setitem(datasets._SHA256, NAME, hashlib.sha256(PACKED).hexdigest())
    return host


@pytest.mark.parametrize("content", [PACKED, TEXT, b"\xef\xbb\xbf" + TEXT.replace(b"\n", b"\r\n")])
def test_reads_a_folder_without_pooch(tmp_path, monkeypatch, content):
    monkeypatch.setitem(sys.modules, "pooch", None)
    (tmp_path / NAME).write_bytes(content)
    assert datasets.load_allianz(tmp_path).to_dict("list") == {
        "date": [pd.Timestamp("2006-01-02"), pd.Timestamp("2007-02-13")],
        "close": [10.5, 11.0],
    }
    with pytest.raises(FileNotFoundError, match=r"DeutscheBank\.txt\.gz needs pooch"):
        datasets.load_deutsche_bank(tmp_path)


@pytest.mark.parametrize(
    "content", [b"", PACKED[:-9], b"<html>", TEXT.replace(b"10.5", b"10,5"), TEXT[:-4]]
)
def test_damaged_files(tmp_path, content):
    (tmp_path / NAME).write_bytes(content)
    with pytest.raises(DataError, match="not the expected file"):
        datasets.load_allianz(tmp_path)


def test_downloads_once(host):
    assert len(datasets.load_allianz()) == len(datasets.load_allianz()) == 2
    assert host["requests"] == [datasets._BASE_URL + NAME]


@pytest.mark.parametrize(("content", "cause"), [(None, "offline"), (TEXT, "SHA256")])
def test_a_failed_download_says_where_to_put_the_file(host, tmp_path, content, cause):
    host["content"] = content
    with pytest.raises(FileNotFoundError, match=cause) as error:
        datasets.load_allianz()
    assert f"put it in {tmp_path / 'cache'}" in str(error.value)
    assert not list((tmp_path / "cache").iterdir())


def test_the_real_files(data_folder):
    for name, checksum in datasets._SHA256.items():
        assert hashlib.sha256((data_folder / name).read_bytes()).hexdigest() == checksum
    for load in (datasets.load_allianz, datasets.load_deutsche_bank):
        prices = load(data_folder)
        assert prices.shape == (507, 2)
        assert set(prices.date.dt.year) == {2006, 2007}
        assert prices.date.is_monotonic_increasing
