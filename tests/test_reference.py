"""The API reference is made of the docstrings, so each public name needs one."""

import inspect

import pytest

from tools.reference import public_packages, write_reference


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").partition(".")[0] in ("fieldcan", "oilgate")


def public_things():
    for package in public_packages():
        for name in package.__all__:
            thing = getattr(package, name)
            if (inspect.isclass(thing) or inspect.isfunction(thing)) and is_ours(thing):
                yield f"{package.__name__}.{name}", thing
            for member, value in inspect.getmembers(thing) if inspect.isclass(thing) else ():
                function = value.fget if isinstance(value, property) else value
                if not member.startswith("_") and inspect.isroutine(function) and is_ours(function):
                    yield f"{package.__name__}.{name}.{member}", value


def is_documented(thing):
    if inspect.isclass(thing):  # a dataclass or a named tuple without a docstring has its signature for one
        return bool(thing.__doc__) and not thing.__doc__.startswith(f"{thing.__name__}(")
    return bool(inspect.getdoc(thing))


def test_each_public_name_has_a_docstring():
    things = dict(public_things())
    assert {"fieldcan.Link.bus", "oilgate.Sensor.light", "oilgate.open_sensor"} <= things.keys()
    assert [name for name, thing in things.items() if not is_documented(thing)] == []


@pytest.mark.filterwarnings("error:Error parsing type annotation")
def test_the_reference_has_them(tmp_path):
    write_reference(tmp_path)
    page = (tmp_path / "fieldcan.html").read_text("utf-8")
    assert 'id="Link.bus"' in page and "Shutting it down leaves the link open" in " ".join(page.split())
