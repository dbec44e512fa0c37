#!/usr/bin/busybox sh
# Process 1 of the Linux guest: loads the drivers, keeps a shell and the agent up, and shuts down.

# `poweroff`, `halt` and `reboot` only send process 1 a signal.
shut_down() {
  trap '' USR1 USR2 TERM
  # If the host ran the command, let the agent report its end.
  sleep 0.05
  kill -KILL -1
  sync
  umount -a -r 2>/dev/null
  exec "$1" -f
}

# The host reads this line, to say why it cannot run commands.
lacks() {
  echo "ringside-agent: the kernel lacks $1"
}

load_drivers() {
  modprobe -a -q $(cat /sys/bus/"$1"/devices/*/modalias 2>/dev/null) 2>/dev/null
}

export PATH=/usr/local/bin:/usr/bin:/usr/sbin HOME=/root PS1='guest# '
/usr/bin/busybox mount -t proc proc /proc || lacks CONFIG_PROC_FS
/usr/bin/busybox --install -s
mount -t sysfs sysfs /sys || lacks CONFIG_SYSFS
mount -t devtmpfs devtmpfs /dev 2>/dev/null || mdev -s
mkdir /dev/pts /dev/shm
mount -t devpts devpts /dev/pts 2>/dev/null
mount -t tmpfs tmpfs /dev/shm 2>/dev/null
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr
hostname guest
ip link set lo up

# The kmod package takes the place of busybox's modprobe, and reads an index of its own.
[ -x /usr/bin/kmod ] && /usr/sbin/depmod 2>/dev/null

# The transports come first: their drivers are what finds the virtio devices.
load_drivers pci
load_drivers platform
load_drivers virtio

trap 'shut_down poweroff' USR1 USR2
trap 'shut_down reboot' TERM
cd

# With `&` the shell and all that it runs would ignore Ctrl-C. Here the second setsid finds that it
# leads a session already, and so forks.
setsid setsid /usr/bin/sh -c 'while true; do setsid cttyhack /usr/bin/sh; done'

# `wait` collects orphans, and unlike a command in the foreground it gives way to a trap.
while true; do
  /usr/sbin/ringside-agent &
  wait $!
done
