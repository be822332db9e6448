"""Many runs: python -m tests.power.simulation RUNS [FIRST_SEED]"""

import multiprocessing
import sys

from tests.power.simulation.run import simulate

if __name__ == "__main__":
    runs, first = int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0
    seeds, failed = range(first, first + runs), 0
    with multiprocessing.Pool() as pool:
        for done, (seed, findings) in enumerate(zip(seeds, pool.imap(simulate, seeds, 10), strict=True), start=1):
            failed += bool(findings)
            for finding in findings[:1]:
                print(f"seed {seed}: {finding}", flush=True)
            if done % 500 == 0 or done == runs:
                print(f"{done} of {runs} runs of the fuse rule: {failed} failed", flush=True)
    sys.exit(failed > 0)
