"""Runs the demos, and keeps their pictures in docs/gallery with a palette of 128 colours."""

import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).absolute().parents[2]
ARGUMENTS = {"specimens": [["beam"], ["panel"], ["disc"]], "paper": []}

names = sys.argv[1:] or [path.stem[5:] for path in sorted(ROOT.glob("demos/demo_*.py"))]
for name in names:
    for arguments in ARGUMENTS.get(name, [[]]):
        with tempfile.TemporaryDirectory() as folder:
            demo = ROOT / f"demos/demo_{name}.py"
            subprocess.check_call([sys.executable, demo, *arguments], cwd=folder)
            for picture in Path(folder, "output").glob("*.png"):
                reduced = Image.open(picture).convert("RGB").quantize(128)
                reduced.save(ROOT / "docs/gallery" / picture.name, optimize=True)
