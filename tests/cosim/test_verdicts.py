import numpy as np
import pytest

from cosim.api.verdicts import agrees, always, at_least, at_most, judge


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ([at_most(2.5, 2)], "reproduced"),
        ([at_most(0.1, 2)], "reproduced"),
        ([at_most(4, 2)], "partly"),
        ([at_most(89, 2)], "not reproduced"),
        ([at_most([np.nan, np.inf], 2)], "not reproduced"),
        ([agrees(0.1, 2)], "not reproduced"),
        ([agrees([1.7, 2.4], 2)], "reproduced"),
        ([at_least(1.1, 2)], "partly"),
        ([always(0.95)], "reproduced"),
        ([always(0.6)], "not reproduced"),
        ([True, np.array([[True, False, False]])], "partly"),
        ([np.True_, False, at_most(5, 2)], "not reproduced"),
    ],
)
def test_the_stated_rule(parts, expected):
    assert judge(*parts) == expected


def test_a_bare_number_or_nothing_is_not_judged():
    with pytest.raises(TypeError):
        judge(0.2)
    with pytest.raises(ValueError, match="at least one"):
        judge([])
