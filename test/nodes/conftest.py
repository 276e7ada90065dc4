import pytest


@pytest.fixture
def graph():
    from graph import Graph  # skips the test where ROS is not installed

    with Graph() as graph:
        yield graph
