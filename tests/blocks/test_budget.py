"""Intervals and flags come from the error budget, and `--explain` shows its terms."""

import csv
import math
import re
from pathlib import Path

import numpy as np
import pytest

import onebit_doa
from blocks.core.budget import ErrorBudget, Term, flagged
from blocks.core.record import FLAG_MEANINGS, HARMLESS_FLAGS
from tests import scenes
from tests.scenes import circle, line
from tests.support import command

WINDOW = 4096
COUNT = 12 * WINDOW


def test_terms_add_in_quadrature_and_each_flag_comes_once():
    budget = ErrorBudget((Term("a", 3), flagged("gap"), Term("b", 4, "poor_fit"), flagged("gap")))
    assert (budget.ci95_deg, budget.flags) == (5, ["gap", "poor_fit"])
    assert budget.reaching(13, "c", None).terms[-1] == Term("c", 12)
    assert budget.reaching(2, "c", "ambiguous").ci95_deg == 5
    assert budget.adding(Term("d", 400)).ci95_deg == 180


def beating_psk():
    rng, samples = scenes.random(0), scenes.noise(scenes.random(1), (8, COUNT))
    for bearing_deg in (-20, 15):
        samples += 4.5 * line(8, bearing_deg)[:, None] * 1j ** rng.integers(4, size=COUNT)
    return samples


def echoed():
    return scenes.receive(line(8, 15) + 0.4j * line(8, -2), 10, COUNT)


CAUSES = {  # the term that should be there, its flag, the samples and the settings
    "sampling": (None, lambda: scenes.receive(line(4, 20), 0, COUNT), {}),
    "wavefront": ("poor_fit", echoed, {}),
    "residual": (
        "poor_fit",
        lambda: scenes.together([line(8, 9), line(8, 40)], [5, 0], COUNT),
        {"sources": 1},
    ),
    "rounding": ("locked_tone", lambda: scenes.locked(line(4, 20), 20, WINDOW, 12, 1 / 4), {}),
    "ambiguity": ("ambiguous", lambda: scenes.receive(line(4, 40, 1), 0, COUNT), {"spacing": 1}),
    "out_of_range": (
        "poor_fit",
        lambda: scenes.receive(line(4, 40), 0, COUNT),
        {"sector": (0, 30)},
    ),
    "known_snr": (None, lambda: scenes.receive(line(4, 9), 15, COUNT), {"known_snr_db": -5}),
}


@pytest.mark.parametrize("name", CAUSES)
def test_the_largest_term_names_the_cause(name):
    flag, samples, settings = CAUSES[name]
    records = onebit_doa.estimate(samples(), window=WINDOW, explain=True, **settings)
    named = [max(record.error_budget, key=record.error_budget.get) == name for record in records]
    assert np.mean(named) > 0.7
    assert flag is None or scenes.share(records, flag) > 0.7
    for record in records:
        assert math.hypot(*record.error_budget.values()) == pytest.approx(record.ci95_deg)


def test_the_beat_and_the_rivals_of_several_sources_both_stay():
    records = onebit_doa.estimate(beating_psk(), window=WINDOW, sources=3, explain=True)
    assert np.mean([{"beat", "unresolved"} <= set(r.error_budget) for r in records]) > 0.7


def test_with_elevation_the_terms_are_those_of_the_bearing():
    samples = scenes.receive(scenes.towards(scenes.ring(6, 0.45), 70, 50), 0, COUNT)
    for r in onebit_doa.estimate(
        samples, window=WINDOW, radius=0.45, elevation=(0, 90), explain=True
    ):
        assert math.hypot(*r.error_budget.values()) == pytest.approx(r.ci95_deg)


def test_explaining_changes_nothing_else():
    samples = scenes.receive(circle(5, 40, 0.4), 0, COUNT)
    samples[:, :WINDOW] = scenes.noise(scenes.random(5), (5, WINDOW))
    plain = onebit_doa.estimate(samples, window=WINDOW, radius=0.4)
    explained = onebit_doa.estimate(samples, window=WINDOW, radius=0.4, explain=True)
    assert explained[0].error_budget == {}
    for record in explained:
        record.error_budget = None
    assert explained == plain


def test_the_budget_is_in_every_output(tmp_path):
    run = "run synthetic --no-realtime --samples 8192 --window 4096"
    (tmp_path / "explain.toml").write_text("explain = true\n")
    assert "error_budget" not in command(run).records[0]
    budget = command(run, "--explain").records[0]["error_budget"]
    assert command(run, "--config", tmp_path / "explain.toml").records[0]["error_budget"] == budget
    command(run, "--explain", "--output", tmp_path / "out.csv")
    row, _ = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    terms = dict(term.split("=") for term in row["error_budget"].split(";"))
    assert {name: float(text) for name, text in terms.items()} == pytest.approx(budget)
    assert f"sampling {budget['sampling']:.3f}" in command(f"{run} --explain --format table").stdout


def test_every_flag_is_harmless_or_has_a_badge_and_is_in_the_manual():
    root = Path(__file__).parents[2]
    script = (root / "pipeline/routes/page/words.js").read_text()
    badges = re.findall(r"(\w+): ", script.split("const FLAG_NAMES = {")[1].split("}")[0])
    assert set(FLAG_MEANINGS) - set(badges) == HARMLESS_FLAGS
    manual = (root / "docs/bearings.md").read_text()
    assert [flag for flag in FLAG_MEANINGS if f"`{flag}`" not in manual] == []
