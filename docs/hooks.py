"""MkDocs hooks that make the README and CONTRIBUTING.md pages of the site.

Any other link that leaves docs/ becomes the path that it names.
"""

import re
from pathlib import Path

from mkdocs.structure.files import File

# The files at the top of the repository, and their names in the site.
TOP_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}


def on_files(files, config):
    root = Path(config.docs_dir).parent
    for name, page in TOP_PAGES.items():
        text = (root / name).read_text(encoding="utf-8")
        # Make each link relative to docs/, as those of the other pages are.
        text = re.sub(r"\]\((?!http|#)", "](../", text)
        text = re.sub(r"\]\(\.\./docs/(?!notebooks\))", "](", text)
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown, **_):
    for name, page in TOP_PAGES.items():
        markdown = markdown.replace(f"](../{name}", f"]({page}")
    return re.sub(r"\[([^\]]+)\]\(\.\./([^)#]+)[^)]*\)", r"\1 (`\2`)", markdown)
