"""What every unit runs: it becomes the service that unit.json describes.

So no command, variable or setting of a user's ever stands in a unit file or reaches Ansible.
"""

import contextlib
import json
import os
import sys
import time

MAX_PAUSE = 30.0
_STEADY_SECONDS = 10.0


def back_off(run: str) -> None:
    """Pauses longer each time in a crash loop, which systemd cannot before its version 254."""
    pause = 0.0
    with contextlib.suppress(OSError, ValueError), open(".starts", encoding="utf-8") as file:
        last_run, last_start, last_pause = file.read().split()
        if last_run == run and 0 <= time.time() - float(last_start) < _STEADY_SECONDS:
            pause = min(float(last_pause) * 2 + 0.1, MAX_PAUSE)
    time.sleep(pause)
    with contextlib.suppress(OSError), open(".starts", "w", encoding="utf-8") as file:
        file.write(f"{run} {time.time()} {pause}")


if __name__ == "__main__":
    with open(sys.argv[1], encoding="utf-8") as file:
        unit = json.load(file)
    back_off(str(os.stat(sys.argv[1]).st_mtime_ns))
    os.environ.update(unit["env"])
    command = unit["command"]
    if unit["module"]:
        os.environ["PYTHONPATH"] = os.pathsep.join(unit["software"])
        command = [sys.executable, "-P", "-s", "-m", unit["module"]]
    try:
        os.execvp(command[0], command)
    except OSError as error:
        sys.exit(f"cannot run {command[0]}: {error.strerror}")
