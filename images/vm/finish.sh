# Runs inside the new Debian system, once its packages are installed.

# GRUB's second stage, with every module that grub.cfg needs. It goes before the first partition.
mkdir -p /boot/grub
grub-mkimage --format=i386-pc --prefix='(,msdos1)/boot/grub' --output=/boot/grub/core.img \
  biosdisk part_msdos ext2 normal linux boot serial terminal
cp /usr/lib/grub/i386-pc/boot.img /boot/grub/boot.img

systemctl enable systemd-networkd systemd-networkd-wait-online systemd-resolved systemd-timesyncd

# Each guest makes its own.
rm -f /etc/ssh/ssh_host_* /var/lib/dbus/machine-id /var/lib/systemd/random-seed
# They describe the machine that built the image.
find /var/log -type f -delete
