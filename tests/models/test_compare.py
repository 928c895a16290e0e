"""Several methods in one table and one figure."""

import csv
import io

import numpy as np
import pytest
import scipy.ndimage
from flax import nnx

import bpdiff
from bpdiff import nn
from tests.support import SMALL_RING, command

pytestmark = pytest.mark.slow

MEDIA = bpdiff.random_media("squares", 3, grid_size=16)
DATA = bpdiff.simulate(MEDIA, SMALL_RING)


def compare(methods, **arguments):
    return bpdiff.compare(methods, DATA, MEDIA, acquisition=SMALL_RING, **arguments)


class Knowing(bpdiff.Method):
    """Returns the first medium, whatever the data."""

    deterministic = True

    def sample(self, network, key, grid_size, sampler, guidance):
        return MEDIA[0, ..., None]


@pytest.mark.parametrize("blur", [0, 0.5, 1])
def test_exact_methods_have_no_error_whatever_blur_each_carries(blur):
    parts = nn.Analytical(SMALL_RING), nn.UNet(6, width=8, rngs=nnx.Rngs(0))
    models = {f"{own}": bpdiff.Model.from_method(Knowing(*parts, own, sharp=True)) for own in (0, 0.7)}
    table = bpdiff.compare(models | {"array": MEDIA[0]}, DATA[0], MEDIA[0], blur=blur)
    assert list(table) == ["0", "0.7", "array"] and max(scores["rrmse"] for scores in table.values()) < 1e-5


def test_a_classical_method_scores_as_its_images_do():
    images = bpdiff.invert(DATA, SMALL_RING, method="fbp").eta
    table = compare({"named": "fbp", "images": images, "samples": np.stack([0.9 * MEDIA, 1.3 * MEDIA], 1)})
    estimate, truth = (scipy.ndimage.gaussian_filter(x, (0, 0.5, 0.5)) for x in (images, MEDIA))
    expected = np.mean(np.linalg.norm(estimate - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2)))
    assert [scores["rrmse"] for scores in table.values()] == pytest.approx([expected, expected, 0.2], rel=1e-4)


def test_names_stay_text_and_files_are_not_replaced_unasked(tmp_path):
    table = compare({"=SUM(A1)": 0.9 * MEDIA, r"[a_b] & 5% \input{x}, $y$": 0.5 * MEDIA})
    first, second = csv.DictReader(io.StringIO(table.to_csv(tmp_path / "table.csv")))
    assert first["method"] == "'=SUM(A1)" and float(second["rrmse"]) == pytest.approx(0.5)
    assert r"{[}a\_b] \& 5\% \textbackslash{}input\{x\}, \$y\$ & 50.000 &" in table.to_latex()
    table.plot().savefig(io.BytesIO())
    with pytest.raises(bpdiff.BpdiffError, match="overwrite=True"):
        table.to_latex(tmp_path / "table.csv")


def test_a_name_stays_in_its_row_and_its_greek_becomes_latex():
    table = compare({"one\rtwo\nthree": 0.9 * MEDIA, "λ = 2 µm, Δσ, Α": 0.5 * MEDIA})
    assert [row.split(",")[0] for row in table.to_csv().splitlines()] == ["method", "one two three", '"λ = 2 µm']
    assert r"$\lambda$ = 2 $\mu$m, $\Delta$$\sigma$, A & " in table.to_latex() and table.to_latex().isascii()


def test_the_figure_has_one_scale_and_zooms_in_on_the_error():
    wrong = MEDIA.copy()
    wrong[1, 12, 3] += 5
    figure = compare({"wrong": wrong, "right": MEDIA}, blur=0).plot(index=1)
    images = [ax.images[0] for ax in figure.axes if ax.images]
    assert {image.get_clim() for image in images[:6]} == {(0, MEDIA[1].max())}
    assert {image.get_clim() for image in images[6:]} == {(-5, 5)}
    assert images[4].get_array().shape == (4, 4) and images[4].get_array().max() >= 5


@pytest.mark.parametrize(
    ("methods", "saying"),
    [
        ({}, "one or more"),
        ({"a": "fwii"}, "Did you mean 'fwi'"),
        ({"a": MEDIA[:2]}, r"media have \(3, 16, 16\)"),
        ({"a": MEDIA + 0j}, "real, unblurred"),
        ({"a": np.nan * MEDIA}, "NaN"),
        ({"a": None}, "NoneType"),
    ],
)
def test_a_method_that_cannot_be_scored_is_refused(methods, saying):
    with pytest.raises(bpdiff.BpdiffError, match=saying):
        compare(methods)


def test_the_command_writes_the_table_that_evaluate_would_give(trained, tmp_path, capsys, refused):
    data, _, media = bpdiff.load_data(trained)
    np.save(tmp_path / "theirs.npy", 0.9 * media)
    words = ["compare", f"mine={trained}", "fbp", f"theirs={tmp_path / 'theirs.npy'}", "--data", trained]
    command(*words, "--num_media=2", "--output", tmp_path)
    rows = {row["method"]: row for row in csv.DictReader((tmp_path / "comparison.csv").read_text().splitlines())}
    expected = bpdiff.evaluate(bpdiff.load_model(trained), data[:2], media[:2], misfit=False)["rrmse"]
    assert [float(rows[name]["rrmse"]) for name in ("mine", "theirs")] == pytest.approx([expected, 0.1], rel=1e-4)
    assert "mine: the paper's method" in capsys.readouterr().out and (tmp_path / "comparison.png").exists()
    refused(*words, "--output", tmp_path, saying=["--overwrite"])
    refused("compare", "fbp", "fwi", saying=["--data"])
