"""Run the tutorials as written, saving their pictures in the current folder.

With --update, the pictures go beside the pages, and what is printed into them.
"""

import argparse
import contextlib
import io
import re
import warnings
from pathlib import Path

HERE = Path(__file__).resolve().parent
BLOCK = re.compile(r"(```python\n((?:(?!```).)*)```\n)(\n```text\n(?:(?!```).)*```\n)?", re.DOTALL)


def with_output(page: Path) -> str:
    scope = {"__name__": "__main__"}

    def run(block: re.Match) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[2], str(page), "exec"), scope)
        output = printed.getvalue()
        return block[1] + (f"\n```text\n{output}```\n" if output else "")

    return BLOCK.sub(run, page.read_text(encoding="utf-8"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--update", action="store_true")
    update = parser.parse_args().update
    warnings.simplefilter("error", UserWarning)
    warnings.filterwarnings("ignore", "Could not find the number of physical cores")
    with contextlib.chdir(HERE if update else "."):
        for page in sorted(HERE.glob("*.md")):
            text = with_output(page)
            if update:
                page.write_text(text, encoding="utf-8")
            print(f"{page.name} ran")


if __name__ == "__main__":
    main()
