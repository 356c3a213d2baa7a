"""What is public is kept for good, so a change to it must be deliberate."""

import enum
import inspect
import pathlib
import re
import subprocess
import sys

import jaxhyper as jh

HERE = pathlib.Path(__file__).parent


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return str(inspect.Signature(bare)).replace("'", '"')


def describe(name, thing):
    if inspect.isfunction(thing):
        yield name + signature(thing)
    elif inspect.isclass(thing) and issubclass(thing, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in thing)
    else:
        yield name


def public_api():
    for prefix, module in (("jh", jh), ("jh.linalg", jh.linalg)):
        for name in module.__all__:
            yield from describe(f"{prefix}.{name}", getattr(module, name))
    for name in ["__call__", *(name for name in dir(jh.Approximant) if name[0] != "_")]:
        yield from describe(f"g.{name}".removesuffix(".__call__"), getattr(jh.Approximant, name))


def test_names_and_signatures_match_the_list():
    assert list(public_api()) == (HERE / "public_api.txt").read_text().splitlines()


def test_nothing_else_is_exported():
    for module in (jh, jh.linalg):
        assert sorted(name for name in vars(module) if name[0] != "_") == sorted(module.__all__)
    for kind in (jh.CURApproximant, jh.DenseApproximant):
        assert not [name for name in set(dir(kind)) - set(dir(jh.Approximant)) if name[0] != "_"]


def test_the_reference_has_every_signature():
    reference = re.sub(r"\s+", " ", (HERE.parent / "docs/reference.md").read_text("utf-8"))
    entries = [re.sub(r"^jh\.Status\.| = \d$", "", entry) for entry in public_api()]
    assert [entry for entry in entries if f"`{entry}`" not in reference] == []


def test_importing_leaves_x64_off_and_needs_no_extra():
    check = (
        "import sys, jax, jaxhyper; assert not jax.config.jax_enable_x64; "
        "assert not {'chex', 'matplotlib'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
