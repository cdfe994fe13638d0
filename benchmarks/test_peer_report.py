from benchmarks import peer_report
from omlt_dca.compare.results import Entry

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
    }
}


def test_losses_are_counted_like_wins():
    text = peer_report.searches(RESULTS, 4)
    assert "| none | 2.0000000 | 1.0869709 | 2.0000000 | not run | **ahead** by 9e-01 |" in text
    assert "in 1 cases, level in 0 and behind in 1" in text


def test_first_hits_are_compared_with_first_hits():
    assert "dca takes 2 s and projected gradient 30 s" in peer_report.searches(RESULTS, 60)
