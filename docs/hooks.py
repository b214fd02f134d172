"""What MkDocs adds to the pages in docs/: the pages at the root, notebooks and MathML."""

import html
import re
from pathlib import Path

import latex2mathml.converter
import nbconvert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
FROM_ROOT = {"README.md": "index.md", "CHANGELOG.md": "upgrading.md", "CONTRIBUTING.md": "contributing.md"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for source, page in FROM_ROOT.items():
        text = (ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
        files.append(File.generated(config, page, content=text))
    for notebook in sorted((ROOT / "notebooks").glob("*.ipynb")):
        resources = {"output_files_dir": notebook.stem}
        text, resources = nbconvert.MarkdownExporter().from_filename(str(notebook), resources)
        for name, content in {f"{notebook.stem}.md": text, **resources["outputs"]}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Links that work in the repository lead to the same pages in the site, or else become plain text."""
    for source, page in FROM_ROOT.items():
        markdown = re.sub(rf"\]\((\.\./)?{source}", f"]({page}", markdown)
    markdown = re.sub(r"\]\((?:\.\./)?(notebooks/\w+)\.ipynb", r"](\1.md", markdown)
    return re.sub(r"\[([^\]]+)\]\((?:\.\./)?(?:tests|experiments|LICENSE|CITATION)[^)]*\)", r"\1", markdown)


def on_page_content(content: str, **_: object) -> str:
    """Browsers set MathML themselves, so the site needs no script from elsewhere."""

    def mathml(found: re.Match) -> str:
        display = "block" if found[1] == "div" else "inline"
        converted = latex2mathml.converter.convert(html.unescape(found[2]), display=display)
        if "\\" in converted:  # the converter passes a command that it does not know through as text
            raise PluginError(f"cannot typeset {found[2]}")
        return converted

    return re.sub(
        r'<(div|span) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', mathml, content, flags=re.DOTALL
    )
