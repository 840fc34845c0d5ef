"""For MkDocs: pages for the notebooks and for linked source files, and mathematics as MathML."""

import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]
OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)\)")


def on_files(files, config):
    def add(name, content):
        files.append(File.generated(config, f"project/{name}", content=content))

    texts = [page.read_text() for page in ROOT.glob("docs/*.md")]
    linked = {ROOT / target for text in texts for target in OUTSIDE.findall(text)}
    for folder, pattern in ("notebooks", "*.ipynb"), ("examples", "[a-z]*.py"):
        paths = sorted(ROOT.glob(f"{folder}/{pattern}"))
        items = "".join(f"- [{path.stem}]({folder}/{path.name}.md)\n" for path in paths)
        add(f"{folder}.md", f"# {folder.title()}\n\n{items}")
        linked.update(paths)
    for path in filter(Path.is_file, linked):
        name = path.relative_to(ROOT)
        if path.suffix == ".py":
            add(f"{name}.md", f"# {name}\n\n```python\n{path.read_text()}```\n")
            continue
        text, made = MarkdownExporter().from_filename(path, {"unique_key": path.stem})
        add(f"{name}.md", text)
        for picture, content in made["outputs"].items():
            add(name.parent / picture, content)
    return files


def on_page_markdown(markdown, page, **_):
    def inside(link):
        here = posixpath.dirname(page.file.src_uri) or "."
        return f"]({posixpath.relpath(f'project/{link[1]}.md', here)})"

    markdown = re.sub(r"\$\$(.+?)\$\$", lambda tex: convert(tex[1], display="block"), markdown)
    return OUTSIDE.sub(inside, markdown)
