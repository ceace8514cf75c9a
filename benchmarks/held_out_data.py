"""Write the six sets that are kept for final figures: held_out_data.py CLONES DATA

CLONES holds a git clone of each repository below, in a folder of the repository's name. A fixed draw of each class is
taken, and a fifth of it, by a hash of the file's name, is the test set. Photographs are shrunk.
"""

import io
import re
import subprocess
import sys
from hashlib import sha256
from pathlib import Path

from PIL import Image, ImageOps

# The repository on GitHub, its files, and how many of each class.
SOURCES = {
    "drones": ("saraalemadi/DroneAudioDataset", r"Multiclass_Drone_Audio/(?P<label>\w+)/.*\.wav", 420),
    "arabic_commands": (
        "abdulkaderghandoura/arabic-speech-commands-dataset",
        r"dataset/(?P<label>yes|no|up|down|left|right|start|stop)/.*\.wav",
        200,
    ),
    "gujarati_digits": ("Nikunj1729/free-spoken-gujarati-digit-dataset", r"R\d[^/]*/S\d/\w*D(?P<label>\d)\.wav", 130),
    "hand_signs": ("ardamavi/Sign-Language-Digits-Dataset", r"Dataset/(?P<label>[0-5])/.*\.JPG", 160),
    "clothing": (
        "alexeygrigorev/clothing-dataset-small",
        r"train/(?P<label>t-shirt|pants|shirt|dress|shorts|shoes)/.*\.jpg",
        160,
    ),
    "magnetic_tiles": ("abin24/Magnetic-tile-defect-datasets.", r"MT_(?P<label>\w+)/Imgs/.*\.jpg", 400),
}
SIDE, ONE_TEST_IN = 128, 5


def write(clone: Path, pattern: str, most: int, out: Path) -> None:
    def git(*arguments: str) -> bytes:
        return subprocess.run(["git", "-C", clone, *arguments], capture_output=True, check=True).stdout

    classes: dict[str, list[tuple[str, str]]] = {}
    for path in git("ls-tree", "-r", "-z", "--name-only", "HEAD").decode().split("\0"):
        if match := re.fullmatch(pattern, path):
            classes.setdefault(match["label"], []).append((sha256(Path(path).name.encode()).hexdigest(), path))
    for label, files in classes.items():
        for digest, path in sorted(files)[:most]:
            target = out / ("train" if int(digest[-4:], 16) % ONE_TEST_IN else "test") / label / Path(path).name
            target.parent.mkdir(parents=True, exist_ok=True)
            if path.endswith(".wav"):
                target.write_bytes(git("show", f"HEAD:{path}"))
                continue
            picture = ImageOps.exif_transpose(Image.open(io.BytesIO(git("show", f"HEAD:{path}"))))
            shrunk = picture.resize((SIDE, SIDE), Image.Resampling.LANCZOS) if max(picture.size) > SIDE else picture
            shrunk.save(target.with_suffix(".png"))


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    for name, (repository, pattern, most) in SOURCES.items():
        write(Path(sys.argv[1], repository.split("/")[1]), pattern, most, Path(sys.argv[2], name))
