"""MkDocs hooks that add the README, the notebooks and the reference to the pages in docs/.

Links are written for GitHub, between files of the repository, and are redirected here.
"""

import logging
import posixpath
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File, InclusionLevel
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[2]
MODULES = ["jaxlat", "jaxlat.bounds", "jaxlat.plot", "jaxlat.sklearn", "jaxlat.testfunctions"]
# Paths in the repository, and their pages. Those in docs/ keep their names.
PAGES = {
    "README.md": "index.md",
    "CHANGELOG.md": "CHANGELOG.md",
    "CONTRIBUTING.md": "CONTRIBUTING.md",
}
CODE_OR_LINK = re.compile(r"(?s:```.*?```)|`[^`]*`|\]\((?P<path>[^)#:\s]+)(?P<anchor>#[^)\s]*)?\)")
NAME = re.compile(r"`(\w+)[^`]*`")

log = logging.getLogger("mkdocs.hooks.pages")


def on_config(config):
    groups = [pages for group in config.nav for pages in group.values()]
    nested = [entry for pages in groups for entry in pages if isinstance(entry, dict)]
    sections = {title: pages for entry in nested for title, pages in entry.items()}
    sections["Tutorials"][:] = [{"Overview": "notebooks/index.md"}, *map(_page_of, _notebooks())]
    sections["API"][:] = ["api.md", *(_reference_page(title) for title in _index())]


def on_files(files, config):
    def add(uri, content, **options):
        files.append(File.generated(config, uri, content=content, **options))

    sources = {
        _source_of(file.src_uri): file.content_string for file in files.documentation_pages()
    }
    for source, page in PAGES.items():
        sources[source] = (ROOT / source).read_text("utf-8")
        add(page, sources[source])

    contents = "# Tutorials\n\nEach page shows a notebook of `notebooks/` with its results.\n\n"
    for source in _notebooks():
        name = Path(source).name
        text, resources = MarkdownExporter().from_filename(
            str(ROOT / source), {"output_files_dir": Path(source).stem + "_files"}
        )
        sources[source] = text
        add(_page_of(source), f'{text}\n\n<a href="../{name}" download>Download the notebook</a>\n')
        add(source, (ROOT / source).read_bytes())
        for picture, content in resources["outputs"].items():
            add(f"notebooks/{picture}", content)
        contents += f"1. [{re.search(r'(?m)^# (.*)', text)[1]}]({name})\n"
    add("notebooks/index.md", contents)

    index = _index()
    for title, names in index.items():
        add(_reference_page(title), "\n\n".join([f"# {title}", *(f"::: {x}" for x in names)]))
    for name in sorted(_public_names().symmetric_difference(sum(index.values(), []))):
        log.warning(f"{name} must be both public and in the first column of docs/api.md")

    linked = {
        _resolve(source, match["path"])
        for source, text in sources.items()
        for match in CODE_OR_LINK.finditer(text)
        if match["path"]
    }
    for path in sorted(linked):
        if _page_of(path).startswith("source/"):
            text = (ROOT / path).read_text("utf-8")
            language = "python" if path.endswith(".py") else "text"
            listing = f"# `{path}`\n\n````{language}\n{text}````\n"
            add(_page_of(path), listing, inclusion=InclusionLevel.NOT_IN_NAV)


def on_page_markdown(markdown, page, **_):
    uri = page.file.src_uri
    if uri.startswith(("reference/", "source/")):
        return markdown

    def redirect(match):
        if not match["path"]:
            return match[0]
        target = _page_of(_resolve(_source_of(uri), match["path"]))
        return (
            f"]({posixpath.relpath(target, posixpath.dirname(uri) or '.')}{match['anchor'] or ''})"
        )

    markdown = CODE_OR_LINK.sub(redirect, markdown)
    if uri == "api.md":
        head, sections = _sections(markdown)
        return head + "".join(f"## {title}\n{_linked(title, body)}" for title, body in sections)
    return markdown


def _notebooks():
    return sorted(f"notebooks/{path.name}" for path in ROOT.glob("notebooks/*.ipynb"))


def _resolve(source, link):
    return posixpath.normpath(posixpath.join(posixpath.dirname(source), link))


def _page_of(path):
    """Where the site shows a path of the repository. MkDocs reports those that it lacks."""
    if path in PAGES:
        return PAGES[path]
    if path == "notebooks":
        return "notebooks/index.md"
    if path.startswith("notebooks/"):
        return re.sub(r"\.ipynb$", ".md", path)
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return f"source/{path.lstrip('.')}.md" if (ROOT / path).is_file() else path


def _source_of(uri):
    """A path in the repository from which the links of a page start."""
    sources = {page: source for source, page in PAGES.items()}
    return uri if uri.startswith("notebooks/") else sources.get(uri, f"docs/{uri}")


def _sections(markdown):
    head, *parts = re.split(r"(?m)^## (.*)\n", markdown)
    return head, list(zip(parts[::2], parts[1::2], strict=True))


def _qualified(title, name):
    return f"{title if title in MODULES else 'jaxlat'}.{name}"


def _first_cells(body):
    return re.findall(r"(?m)^\| `[^|]*", body)


def _index():
    """The names in each section of docs/api.md, which becomes a page of the reference."""
    _, sections = _sections((ROOT / "docs/api.md").read_text("utf-8"))
    return {
        title: [_qualified(title, name) for name in NAME.findall("".join(_first_cells(body)))]
        for title, body in sections
    }


def _linked(title, body):
    for cell in _first_cells(body):
        body = body.replace(cell, NAME.sub(lambda x: f"[{x[0]}][{_qualified(title, x[1])}]", cell))
    return body


def _reference_page(title):
    return f"reference/{'-'.join(re.findall(r'[a-z]+', title.lower().removeprefix('jaxlat')))}.md"


def _public_names():
    package = griffe.load("jaxlat", search_paths=[ROOT]).modules_collection
    return {f"{module}.{name}" for module in MODULES for name in package[module].exports}
