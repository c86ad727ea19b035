"""What cloud-init does on a new system disk. It holds no secret.

The guest makes its own host key, and shows the public half on its console. So the key is known
before the first connection, through the provider and not through the network.
"""

import json
import re

USER = "tesela-ops"
_MARK = "tesela-host-key"
_DATA = "/var/lib/tesela"

# Runs at each boot. Nothing is formatted unless blkid finds no signature at all, which is its
# status 2; and sshd's key is shown only once the data disk is there.
_PREPARE = f"""\
#!/bin/sh
set -eu
for _ in $(seq 600); do
  for disk in /dev/disk/by-id/*"$1"; do [ -b "$disk" ] && break 2; done
  sleep 1
done
[ -b "$disk" ] || {{ echo "tesela: there is no data disk $1"; exit 1; }}
if ! mountpoint -q {_DATA}; then
  blkid -p "$disk" >/dev/null || {{ [ $? = 2 ] && mkfs.ext4 -q -m 0 -L tesela-data "$disk"; }}
  # So that nothing lands on the system disk while the data disk is away.
  mkdir -p {_DATA} && chattr +i {_DATA}
  e2fsck -p "$disk" || [ $? -le 2 ]
  mount -o noatime,nodev,nosuid "$disk" {_DATA}
fi
resize2fs "$disk"
echo "{_MARK} $(cut -d' ' -f1,2 /etc/ssh/ssh_host_ed25519_key.pub) ."
"""

_UNIT = """\
[Unit]
Description=Tesela's data disk
Before=ssh.service network-online.target

[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=/usr/local/sbin/tesela-data {serial}
StandardOutput=journal+console

[Install]
RequiredBy=ssh.service network-online.target
WantedBy=multi-user.target
"""


def user_data(public_key: str, serial: str) -> str:
    """`serial` ends the data disk's name under /dev/disk/by-id."""
    document = {
        "users": [
            {
                "name": USER,
                "shell": "/bin/sh",
                "sudo": "ALL=(ALL) NOPASSWD:ALL",
                "ssh_authorized_keys": [public_key],
            }
        ],
        "ssh_pwauth": False,
        "ssh_genkeytypes": ["ed25519"],
        "write_files": [
            {"path": "/usr/local/sbin/tesela-data", "permissions": "0755", "content": _PREPARE},
            {
                "path": "/etc/systemd/system/tesela-data.service",
                "content": _UNIT.format(serial=serial),
            },
        ],
        "runcmd": [["systemctl", "enable", "--now", "tesela-data.service"]],
    }
    return "#cloud-config\n" + json.dumps(document, indent=1)


def host_key_in(console: str) -> str | None:
    """The last that it has shown in whole."""
    keys = re.findall(rf"{_MARK} (ssh-ed25519 [A-Za-z0-9+/]{{68}}) \.", console)
    return keys[-1] if keys else None
