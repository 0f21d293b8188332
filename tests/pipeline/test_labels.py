import math

from rtspeckle.pipeline.labels import TimeSpan, labelled
from tests.monitor import samples
from tests.report import folders


def test_only_candidates_at_an_injection_are_marked(small_config):
    places = [(12.4, 7.3), (12, 12), (-12, -7)]
    candidates = [samples.candidate(*place) for place in places]
    result = folders.result(*candidates, samples.candidate(-12, -7, ambiguous=True))
    result = labelled(result, small_config("detection.inject=[[12, 7, 1e-3]]"), TimeSpan())
    assert [each.injected for each in result.candidates] == [True, False, False, True]


def test_a_span_holds_dates_in_any_order_and_no_other_times():
    span, other = TimeSpan(), TimeSpan()
    for time_s in (math.nan, 12.5, 1.7e18):
        span.add(time_s)
    assert span.times_s == ()
    span.add(1.7e9 + 5)
    other.add(1.7e9 + 9)
    other.add(1.7e9)
    span.merge(other)
    assert span.times_s == (1.7e9, 1.7e9 + 9)
