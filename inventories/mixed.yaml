# One VO on three targets: the centre as processes, a site in containers and a site in a guest.
vo: mixed
target: local
centre:
  relay: {address: 127.0.0.1}
sites:
  peset:
    target: docker
  la-fe:
    target: {kind: kvm, memory_mb: 2048, disk_gb: 20}
