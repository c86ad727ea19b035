"""What every unit runs: it becomes the service that unit.json describes.

So no command, variable or setting of a user's ever stands in a unit file or reaches Ansible.
"""

import json
import os
import sys

if __name__ == "__main__":
    with open(sys.argv[1], encoding="utf-8") as file:
        unit = json.load(file)
    os.environ.update(unit["env"])
    command = unit["command"]
    if unit["module"]:
        os.environ["PYTHONPATH"] = os.pathsep.join(unit["software"])
        command = [sys.executable, "-P", "-s", "-m", unit["module"]]
    try:
        os.execvp(command[0], command)
    except OSError as error:
        sys.exit(f"cannot run {command[0]}: {error.strerror}")
