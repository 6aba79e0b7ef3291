"""MkDocs hooks: a page for each notebook, and equations as MathML, which needs no script.

The notebooks lie outside `docs/`, and their links are written for a checkout. A plugin would render
them, but would neither follow those links nor check them.
"""

import base64
import json
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

NOTEBOOKS = Path(__file__).resolve().parents[1] / "notebooks"


def on_files(files, config):
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        parts = []
        for cell in json.loads(path.read_text("utf-8"))["cells"]:
            source = "".join(cell["source"])
            parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
            for output in cell.get("outputs", []):
                data = output.get("data", {"text/plain": output.get("text", "")})
                if "image/png" not in data:
                    parts.append(f"```text\n{''.join(data['text/plain']).rstrip()}\n```")
                    continue
                name, picture = f"{path.stem}_{len(parts)}.png", base64.b64decode(data["image/png"])
                files.append(File.generated(config, f"notebooks/{name}", content=picture))
                parts.append(f"![The plot that this code draws]({name})")
        page = "\n\n".join(parts).replace("](../docs/", "](../")
        files.append(File.generated(config, f"notebooks/{path.stem}.md", content=page))
    return files


def on_page_markdown(markdown, **_):
    def as_mathml(equation):
        mathml = convert(equation[1], display="block")
        return f'<div style="margin: 1em 0; overflow: auto hidden">{mathml}</div>'

    markdown = re.sub(r"^\$\$\n(.*)\n\$\$$", as_mathml, markdown, flags=re.MULTILINE)
    return re.sub(r"\]\((?:\.\./)?([\w/]+)\.ipynb\)", r"](\1.md)", markdown)
