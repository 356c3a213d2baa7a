"""Run the benchmarks, and write their tables and plots into docs/performance.md."""

import argparse
import importlib.metadata
import os
import pathlib
import platform
import re
import subprocess
import sys

from benchmarks._figures import FOLDER_VARIABLE

DOCS = pathlib.Path(__file__).parents[1] / "docs"
NAMES = ("construction", "evaluation", "derivatives", "many_variables", "paper")


def measure(name, with_figures):
    """Each benchmark gets a process of its own, so that its first calls are really first."""
    environment = os.environ | ({FOLDER_VARIABLE: str(DOCS / "figures")} if with_figures else {})
    command = [sys.executable, "-m", f"benchmarks.{name}"]
    return subprocess.check_output(command, text=True, cwd=DOCS.parent, env=environment).strip()


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(NAMES)}; by default all")
    parser.add_argument(
        "--newest", action="store_true", help="write the tables for the newest JAX instead"
    )
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"no benchmark is named {', '.join(sorted(unknown))}")
    page = DOCS / "performance.md"
    versions = f"JAX {importlib.metadata.version('jax')}, Python {platform.python_version()}"
    for name in options.names or NAMES:
        tables = measure(name, with_figures=not options.newest)
        print(f"## {name}\n\n{tables}\n", flush=True)
        if options.newest:
            name += " newest"
            tables = f"<details><summary>With {versions}</summary>\n\n{tables}\n\n</details>"
        else:
            tables = f"With {versions}:\n\n{tables}"
        pattern = f"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
        before, after = re.split(pattern, page.read_text("utf-8"), maxsplit=1, flags=re.S)
        page.write_text(f"{before}{tables}\n{after}", "utf-8")


if __name__ == "__main__":
    main()
