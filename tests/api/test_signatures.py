"""Other tools read the public functions' annotations, as they could in every release."""

import inspect
from typing import get_type_hints

import pydantic
import pytest

import cqp_deploy

FUNCTIONS = [name for name in cqp_deploy.__all__ if name.islower()]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_annotation_resolves(name):
    function = getattr(cqp_deploy, name)
    assert function.__name__ == name
    assert set(get_type_hints(function)) == {*inspect.signature(function).parameters, "return"}


def test_pydantic_can_check_a_call():
    checked = pydantic.validate_call(cqp_deploy.run, config={"arbitrary_types_allowed": True})
    with pytest.raises(pydantic.ValidationError, match="'tuned' or 'paper'"):
        checked(recipe="other")


def test_the_package_lists_its_functions_and_has_no_others():
    assert set(FUNCTIONS) <= set(dir(cqp_deploy))
    assert not hasattr(cqp_deploy, "open_model")
