"""Follow a guide as its reader would: save its files, and type its commands, in this folder."""

import re
import subprocess
import sys
from pathlib import Path

BLOCK = re.compile(r"(?:Save this as `([^`]+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)

for name, language, text in BLOCK.findall(Path(sys.argv[1]).read_text(encoding="utf-8")):
    if name:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text, encoding="utf-8")
    elif language == "sh":
        subprocess.run(["bash", "-exc", text], check=True)

# Every result that the guide tells its reader to open must be there.
for path in re.findall(r"`(\w+/[\w/-]+\.(?:html|csv))`", Path(sys.argv[1]).read_text("utf-8")):
    if not Path(path).is_file():
        sys.exit(f"{sys.argv[1]} names {path}, which its commands did not write.")
