"""What the tests of reading share."""

import io
import warnings
import zipfile

import numpy as np
import openpyxl

import phjax as ph
from phjax._durations.targets.sample import bounds

INF = np.inf


def read(content, **options):
    if isinstance(content, str):
        content = content.encode()
    return ph.read(io.BytesIO(content) if isinstance(content, bytes) else content, **options)


def read_with_warnings(content, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        sample = read(content, **options)
    return sample, [str(warning.message) for warning in caught]


def column(*cells, name="time"):
    return "\n".join([name, *(f'"{cell}"' for cell in cells)])


def assert_rows(sample, lower, upper=None, weights=None, rtol=0.0):
    np.testing.assert_allclose(bounds(sample)[0], np.array(lower, float), rtol, strict=True)
    np.testing.assert_allclose(bounds(sample)[1], lower if upper is None else upper, rtol)
    np.testing.assert_array_equal(sample.weights, weights)


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(*rows, edit=lambda book: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    edit(book)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def with_markup(content, old, new):
    archive = zipfile.ZipFile(io.BytesIO(content))
    files = {name: archive.read(name).replace(b"<v></v>", b"<v />") for name in archive.namelist()}
    files = {name: text.replace(b"<v/>", b"<v />") for name, text in files.items()}
    assert any(old in text for text in files.values())
    return zipped({name: text.replace(old, new) for name, text in files.items()})
