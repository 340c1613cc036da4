"""Results of older formats, brought to what their fields mean today.

A field that an older format lacks needs nothing here: it takes its default.
"""

import dataclasses

import numpy as np

from fitting._base.clock import origin
from fitting._inference.result import Curve, FitResult
from fitting.cases._intervals import common_length


def migrated(result: FitResult, version: int) -> FitResult:
    """A result that was read from a file of this format, as the present one would hold it."""
    return _from_format_1(result) if version == 1 else result


def _from_format_1(result: FitResult) -> FitResult:
    """Format 1 drew the curve of irregular counts through the counts, each of its own length."""
    streams = dict(result.streams)
    for each in result.study.observations:
        stream, common = streams[each.label], common_length(each.data)
        lengths = np.diff(stream.curve.times, prepend=origin(result.study.start))
        if each.incidence is not None and common is not None and (lengths > 0).all():
            curve = stream.curve
            lower, upper = (
                None if edge is None else edge * common / lengths
                for edge in (curve.lower, curve.upper)
            )
            middles = curve.times - (lengths - common) / 2
            curve = Curve(middles, curve.values * common / lengths, lower, upper)
            streams[each.label] = dataclasses.replace(stream, curve=curve)
    test = result.memory_test
    if test is not None:
        test = dataclasses.replace(test, fit=_from_format_1(test.fit), nominal_p_value=test.p_value)
    return dataclasses.replace(result, streams=streams, memory_test=test)
