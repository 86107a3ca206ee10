import pytest


@pytest.fixture(params=["auto", "titan"])
def solver(request):
    return request.param
