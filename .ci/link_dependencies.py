"""Link what torchgom needs with no extras, and nothing else, from this environment into the folder that is named.

Installing those packages a second time would take longer than the rest of the wheel's check.
"""

import sys
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

target, seen, wanted = Path(sys.argv[1]), set(), [("torchgom", "")]
while wanted:
    name, extra = entry = wanted.pop()
    if entry in seen:
        continue
    seen.add(entry)
    package = metadata.distribution(name)
    for needed in map(Requirement, package.requires or []):
        if needed.marker is None or needed.marker.evaluate({"extra": extra}):
            wanted += [(needed.name, its_extra) for its_extra in ("", *needed.extras)]
    for top in {file.parts[0] for file in package.files} - {"..", "__pycache__"} if name != "torchgom" else ():
        if not (target / top).is_symlink():
            (target / top).symlink_to(package.locate_file(top))
