"""Build the manual as a site in build/site, with Zensical.

The pages are first gathered in build/pages: those of docs/, the README as the home page, and the
notebooks with their output. The sources link to each other as plain files, so links are mended.
"""

import argparse
import pathlib
import re
import shutil
import subprocess
import sys
import time

import nbformat
from nbconvert import MarkdownExporter
from nbconvert.preprocessors import CoalesceStreamsPreprocessor, ExecutePreprocessor

ROOT = pathlib.Path(__file__).resolve().parents[1]
PAGES = ROOT / "build/pages"
# The files of the repository's root, and their names in the site.
ROOT_FILES = {"README.md": "index.md", "LICENSE": "license.txt", "CITATION.cff": "citation.txt"}
# Only a cell that hangs takes so many seconds.
CELL_TIMEOUT = 600


def check_warnings(notebook, path):
    """A cell that means to show a warning has the tag "warns"."""
    for cell in notebook.cells:
        errors = [each.text for each in cell.get("outputs", ()) if each.get("name") == "stderr"]
        text = "".join(errors)
        if "Warning: " in text and "warns" not in cell.metadata.get("tags", ()):
            sys.exit(f'A cell of {path.name} that lacks the tag "warns" gave a warning:\n{text}')


def add_notebook(path, run):
    """Write a notebook as a page, with its pictures and a copy to download."""
    notebook = nbformat.read(path, as_version=4)
    notebook.cells = [c for c in notebook.cells if "install" not in c.metadata.get("tags", ())]
    if run:
        start = time.perf_counter()
        ExecutePreprocessor(timeout=CELL_TIMEOUT).preprocess(notebook)
        check_warnings(notebook, path)
        print(f"Ran {path.name} in {time.perf_counter() - start:.0f} s", flush=True)
    # Keep the last state of a progress bar.
    CoalesceStreamsPreprocessor().preprocess(notebook, {})
    page, resources = MarkdownExporter().from_notebook_node(notebook, {"unique_key": path.stem})
    folder = PAGES / "notebooks"
    folder.mkdir(exist_ok=True)
    shutil.copy(path, folder)
    (folder / f"{path.stem}.md").write_text(
        f"{page}\n\n[Download this notebook](./{path.name}) to run it.\n", "utf-8"
    )
    for name, picture in resources["outputs"].items():
        (folder / name).write_bytes(picture)


def mend_links(page):
    """Turn each link between files of the repository into one between pages of the site."""
    up = "../" * (page.parent != PAGES)

    def mend(link):
        path, anchor = link.groups()
        from_root = path.removeprefix("../")
        if from_root in ROOT_FILES:
            path = up + ROOT_FILES[from_root]
        elif from_root.startswith(("docs/", "notebooks/")):
            path = up + from_root.removeprefix("docs/")
        if not path.startswith(("./", "http")):
            path = path.replace(".ipynb", ".md")
        return f"]({path}{anchor})"

    page.write_text(re.sub(r"\]\(([^)#]+)([^)]*)\)", mend, page.read_text("utf-8")), "utf-8")


def check_navigation():
    """Zensical would leave a page out of the menu without a word."""
    settings = (ROOT / "mkdocs.yml").read_text("utf-8").split()
    names = [page.relative_to(PAGES).as_posix() for page in PAGES.rglob("*.md")]
    if missing := [name for name in names if name not in settings]:
        sys.exit(f"The `nav` of mkdocs.yml lacks {', '.join(missing)}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-run", action="store_true", help="leave out the notebooks' output")
    options = parser.parse_args()

    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    for source, name in ROOT_FILES.items():
        shutil.copy(ROOT / source, PAGES / name)
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        add_notebook(path, run=not options.no_run)
    for page in PAGES.rglob("*.md"):
        mend_links(page)
    check_navigation()
    subprocess.check_call(
        [sys.executable, "-m", "zensical", "build", "--clean", "--strict"], cwd=ROOT
    )
    print(f"Open {ROOT / 'build/site/index.html'}")


if __name__ == "__main__":
    main()
