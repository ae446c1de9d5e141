"""metered.py DATA FOLDER: run `vsi identify`, and leave its result and each rank's peak memory."""

import os
import sys
from pathlib import Path


def record_peak_memory(folder):
    # getrusage would also count the parent that this process was forked from.
    status = Path("/proc/self/status").read_text()
    Path(folder, f"{os.getpid()}.kb").write_text(status.split("VmHWM:")[1].split()[0])


if __name__ == "__main__":
    from vsi_fenicsx.cli import main

    data, folder = sys.argv[1:]
    exit_status = main(["identify", data, "--json", f"{folder}/result.json"])
    record_peak_memory(folder)
    sys.exit(exit_status)
