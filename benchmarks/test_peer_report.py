from benchmarks import peer_report
from omlt_dca.compare.entry import Entry

RESULTS = {
    "pjm5": {
        "dca": Entry("dca", "feasible", build_seconds=1, peak_memory_mb=9, trace=[(2, 1.0869709)]),
        "gradient": Entry(
            "gradient",
            "feasible",
            build_seconds=0,
            peak_memory_mb=8,
            trace=[(1, 2), (30, 1.086971)],
        ),
        "bigm": Entry("bigm", "build too slow", peak_memory_mb=700),
    }
}


def test_losses_are_marked_like_wins():
    text = peer_report.values(RESULTS, 60)
    assert "| pjm5 | 1 | **behind** | none |" in text
    assert "| 4 | **ahead** by 9e-01 |" in text
    assert "| 60 | level |" in text
    assert "in 2 s, or 1/30 of that time" in text


def test_times_and_builds():
    assert "| 2 | slow build | not run | not run | 30 |" in peer_report.quality(RESULTS, 60)
    assert "| 1.00 / 9 | over 60 / 700 |" in peer_report.builds(RESULTS, 60)
