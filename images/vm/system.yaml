# The Debian system of a VM image, besides Python and libstdc++.
packages:
  - linux-image-cloud-amd64
  - tiny-initramfs
  - grub-pc-bin
  - systemd-sysv
  - systemd-resolved
  - systemd-timesyncd
  - udev
  - dbus                # for logind, which answers the power button
  - cloud-init
  - cloud-guest-utils   # growpart
  - fdisk
  - e2fsprogs
  - openssh-server
  - sudo
  - ca-certificates

# What finds the system disk and the seed. NVMe and ext4 are part of the kernel.
early_modules: [virtio_pci, virtio_blk, virtio_scsi, ata_piix, sd_mod, sr_mod]

masked:
  - cloud-init-local.service   # it would only set up the network
  - cloud-config.service       # its one module, runcmd, runs a stage earlier
  - getty-static.service
  - getty@tty1.service
  - ldconfig.service
  - systemd-hwdb-update.service
  - systemd-journal-catalog-update.service
  - systemd-sysusers.service
  - systemd-binfmt.service
  - systemd-pstore.service
  - proc-sys-fs-binfmt_misc.automount
  - dev-hugepages.mount
  - sys-fs-fuse-connections.mount
  - sys-kernel-config.mount
  - sys-kernel-debug.mount
  - sys-kernel-tracing.mount
  - modprobe@configfs.service
  - modprobe@drm.service
  - modprobe@efi_pstore.service
  - modprobe@fuse.service
  - modprobe@dm_mod.service
  - modprobe@loop.service
  - e2scrub_all.timer
  - e2scrub_reap.service
  - dpkg-db-backup.timer
