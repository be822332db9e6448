import sys
from pathlib import Path

from benchmarks.papers import RECORDS
from benchmarks.ready_times import errors, speed

print(speed.report(), end="\n\n", flush=True)
if (records := Path(sys.argv[1]) if sys.argv[1:] else RECORDS).exists():
    print(errors.report(records))
else:
    print(f"ready times: {records} is absent, so the errors are not measured", file=sys.stderr)
