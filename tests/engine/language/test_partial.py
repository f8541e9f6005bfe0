import pytest

from data2ld.engine import InputError, Model


@pytest.mark.parametrize(
    "equation",
    ["dc/dt = D*d2c/dx2", "∂c/∂t = D*∂²c/∂z²", "c' = -v*dc/dx - k*c", "c' = D*d^2c/dr^2", "c' = v*(dc)/(dx)"],
)
def test_a_partial_derivative_is_refused(equation):
    with pytest.raises(InputError, match="is a derivative with respect to"):
        Model(equation)


def test_ratios_of_parameters_stay():
    assert Model("c' = -dose/depth*c").parameters == ("dose", "depth")
    assert Model("c' = -dc/dx*c", parameters={"dc": {}}).parameters == ("dc", "dx")
    assert Model("x' = -d2*x/d1").parameters == ("d2", "d1")
