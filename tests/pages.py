"""The README and the pages of docs/, and a way to run their examples."""

import pathlib
import re

ROOT = pathlib.Path(__file__).parents[1]
PAGES = {page.name: page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


def examples(text):
    return re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)


def run_examples(text, name, namespace):
    for number, example in enumerate(examples(text), 1):
        exec(compile(example, f"{name}, example {number}", "exec"), namespace)
