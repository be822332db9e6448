import sys
from pathlib import Path

from ispcp.schemas import write

if len(sys.argv) != 2:
    sys.exit("usage: python -m ispcp FOLDER    writes the messages' JSON Schemas there")
write(Path(sys.argv[1]))
